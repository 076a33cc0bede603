"""The search of Darragh-Ford et al. 2021. docs/reference/filter.md gives its rules."""

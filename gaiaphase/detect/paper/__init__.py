"""The search of Darragh-Ford et al. 2021. docs/method.md gives its rules."""

"""The search of Darragh-Ford et al. 2021. docs/reference/filter.md gives its rules."""

from gaiaphase.detect.paper.search import find_regions, search_paper

__all__ = ["find_regions", "search_paper"]

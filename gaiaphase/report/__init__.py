"""Figures and the HTML report. The only place that imports Matplotlib."""

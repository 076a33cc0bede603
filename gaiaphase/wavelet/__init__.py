"""The separable 4D wavelet filter. Knows nothing of stars or files."""

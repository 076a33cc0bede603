"""The star-by-star likelihood method. docs/likelihood.md describes the model."""

"""Geometry on the sphere: projection, frames, tiling, HEALPix, coverage and cross-matching."""

"""Geometry on the sphere: projection, tiling and coverage."""

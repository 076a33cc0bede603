"""Generators of mock dwarf galaxies and synthetic skies."""

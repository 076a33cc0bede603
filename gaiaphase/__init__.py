"""Find dwarf galaxies in Gaia data as clumps in position and proper motion."""

__version__ = "0.1.0"

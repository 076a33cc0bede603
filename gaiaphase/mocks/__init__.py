"""Mock dwarf galaxies and synthetic skies."""

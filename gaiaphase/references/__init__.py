"""Other people's catalogues: their downloads, footprints, and objects' names."""

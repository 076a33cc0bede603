"""HATS catalogues, remote storage and the Gaia archive."""

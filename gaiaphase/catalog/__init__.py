"""Reading and writing stars: tables, HATS catalogues and the Gaia archive."""

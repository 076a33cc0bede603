"""From tables to a HATS catalogue."""

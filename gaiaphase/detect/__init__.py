"""The search of one field: stars in, detections out, no I/O."""

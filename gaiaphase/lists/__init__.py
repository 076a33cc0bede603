"""The cuts and cross-matches that turn a run's candidates into target lists."""

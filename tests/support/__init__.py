"""Helpers that both the tests and the benchmarks use. Unlike the tests, mypy checks them."""

"""Compiles a query into stages, so that no Python has to run inside a statement."""

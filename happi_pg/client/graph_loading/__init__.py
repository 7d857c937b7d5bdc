"""Writes the facts of a file into a graph."""

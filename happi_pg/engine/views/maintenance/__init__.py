"""Keeps a view's stored answers and its rows right."""

"""Draws small graphs of labelled nodes and edges: `layers` orders them, `layout` places them, `svg` writes them."""

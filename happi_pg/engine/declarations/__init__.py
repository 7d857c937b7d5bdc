"""The calls that make a table uncertain, or say how its rows depend on each other."""

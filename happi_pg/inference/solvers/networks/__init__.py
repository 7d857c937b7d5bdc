"""The probability that a network has a path between two nodes, without listing the paths."""

"""Two-terminal network reliability: the probability of a path between two nodes, found without listing the paths."""

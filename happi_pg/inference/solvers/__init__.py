"""From provenance to a probability, or to bounds on it."""

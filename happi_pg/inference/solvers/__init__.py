"""Computes a lineage's probability (weighted model counting), or bounds on it. `methods.solve` is the way in."""

"""Provenance to probabilities and explanations. Knows no database and no SPARQL."""

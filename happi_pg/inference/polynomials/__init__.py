"""Flat polynomials: their semiring, their text, their stored form, and their incremental maintenance."""

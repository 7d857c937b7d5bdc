"""Distributions and expected values of aggregates over uncertain rows."""

"""Outer joins and unions as relations with a lineage column, for queries that are too large to expand."""

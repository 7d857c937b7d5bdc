"""SPARQL to algebra to SQL. Knows no database."""

"""Writing SQL with sqlglot."""

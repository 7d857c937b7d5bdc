"""From branches to SQL statements. Knows no query language."""

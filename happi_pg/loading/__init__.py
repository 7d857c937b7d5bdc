"""Files to rows. Knows no database."""

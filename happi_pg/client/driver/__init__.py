"""The Host on a psycopg connection."""

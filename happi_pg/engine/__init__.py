"""Catalog, queries and live views, on a Host that it is handed. Knows no database driver."""

"""HaPPI for PostgreSQL. Its interface is SQL and the `happi` command; no Python name is public."""

__version__ = "0.3.0"

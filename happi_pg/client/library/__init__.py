"""The public Python library. happi_pg/__init__.py lists its names, and docs/python.md describes them."""

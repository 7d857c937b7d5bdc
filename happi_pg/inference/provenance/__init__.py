"""An answer's provenance, or lineage, and its packed and JSON forms."""

"""An answer's provenance, and its packed and JSON forms."""

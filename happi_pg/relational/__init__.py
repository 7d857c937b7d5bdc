"""SQL text to branches."""

"""SQL text to the structure of a query, with its expressions left as they were written."""

"""A query's answers as Python values: rows, data frames and a table in a notebook."""

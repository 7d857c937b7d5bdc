"""`happi ui`: a page for looking at answers and their reasons, and a SPARQL endpoint."""

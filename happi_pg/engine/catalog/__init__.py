"""What the catalog says of graphs and other tables."""

"""A package, so that the explorer and the browser that these tests share end with them."""

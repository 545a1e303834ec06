"""Which rows of a batch a fault is in, and what it did to them."""

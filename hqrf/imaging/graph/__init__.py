"""A random walker on a grid's graph."""

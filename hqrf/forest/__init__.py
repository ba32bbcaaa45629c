"""Quadratic decision nodes and trees of them. They read tables of features, not images."""

"""The published method: hierarchical quadratic trees on a pyramid of patches."""

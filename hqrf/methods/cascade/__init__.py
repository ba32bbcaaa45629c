"""A coarse-to-fine cascade of quadratic forests, down to single voxels."""

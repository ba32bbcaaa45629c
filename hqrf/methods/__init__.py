"""The ways to learn and apply a segmentation."""

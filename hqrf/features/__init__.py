"""From image arrays to feature arrays."""

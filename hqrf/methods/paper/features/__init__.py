"""The paper's pyramid of patches, and their features."""

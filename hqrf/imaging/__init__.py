"""Image processing that all methods share: arrays in, arrays out."""

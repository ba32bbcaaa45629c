"""Image processing that no method owns: arrays in, arrays out."""

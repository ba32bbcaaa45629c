"""Masks and samples in the formats of other programs."""

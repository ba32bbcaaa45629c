"""Volumes, fat fractions and scores, and their tables."""

"""Completing a mask from the few slices that a person has drawn. See ``docs/finish.md``."""

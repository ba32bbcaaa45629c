"""Completing a mask from the parts that a person drew."""

"""Finishing masks: finding what was drawn, and keeping it safe and on record."""

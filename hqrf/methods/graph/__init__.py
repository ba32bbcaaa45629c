"""Refinement of a forest's probabilities on graphs."""

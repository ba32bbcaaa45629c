"""Quadratic decision nodes and trees of them. Nothing here knows of images."""

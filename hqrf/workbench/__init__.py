"""The workbench: a page on this machine for drawing, training and review."""

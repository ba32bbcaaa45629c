"""Segment 3-D fat-water MR scans on a CPU."""

"""Strokes that correct a mask, and scribbles that make one, with trees from synthetic scans."""

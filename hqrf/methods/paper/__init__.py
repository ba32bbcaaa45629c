"""The hierarchical quadratic random forest, as published."""

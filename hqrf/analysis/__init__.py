"""The analysis of masks: metrics, measurements, quality flags and the report."""

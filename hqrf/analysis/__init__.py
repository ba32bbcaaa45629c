"""What masks say: metrics, measurements, quality flags and the report."""

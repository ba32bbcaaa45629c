"""The report, and the random sample for an error rate."""

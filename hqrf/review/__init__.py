"""The report, the random sample for an error rate, and the listing of a case's history."""

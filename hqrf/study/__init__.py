"""A study on disk: its list of cases, its config, and each case's masks with their history."""

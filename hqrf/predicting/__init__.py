"""From a model and scans to masks."""

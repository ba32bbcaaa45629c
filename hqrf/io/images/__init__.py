"""Scans, labels and maps, in every format that hqrf reads."""

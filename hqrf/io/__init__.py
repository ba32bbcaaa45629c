"""Volumes, cases, configs, caches and model files: the only code that opens files."""

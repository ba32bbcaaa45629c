"""Images, tables, caches and model files: the only code that opens users' files."""

"""One module per command. None imports another."""

"""One module per command, but `extract` also holds `pyramid`. None imports another."""

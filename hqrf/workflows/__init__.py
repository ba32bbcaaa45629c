"""One module per job that a user asks for."""

"""The vocabulary that all other packages share. Nothing here opens a file."""

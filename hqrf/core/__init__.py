"""The types and helpers that all other packages share. Nothing here opens a user's file."""

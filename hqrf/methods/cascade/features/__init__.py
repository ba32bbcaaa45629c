"""What the cascade's trees read."""

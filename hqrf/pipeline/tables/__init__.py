"""From masks to tables of measurements and of scores."""

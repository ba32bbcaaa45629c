"""What hqrf keeps for itself: the cache and the model file."""

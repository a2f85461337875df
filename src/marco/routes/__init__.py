"""A structure and a solver become something to sample."""

"""Sparse triangular factors: the ways to make one, and to solve with it."""

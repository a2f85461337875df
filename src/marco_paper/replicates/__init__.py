"""Repeating the experiments with other seeds and images."""

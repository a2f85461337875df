"""Chooses the blur, and fits and samples the parameters."""

"""The scene and the unobserved pixels, given the parameters."""

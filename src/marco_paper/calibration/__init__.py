"""Is the sampler right, and is the model? Simulation-based calibration, and recovering the blur."""

"""Works on arrays alone."""

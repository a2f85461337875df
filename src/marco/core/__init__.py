"""What every package speaks of: models, named variables, keys and warnings."""

"""What every room speaks of: models, named variables, keys and warnings."""

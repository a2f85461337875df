"""A user's model in, named results out."""

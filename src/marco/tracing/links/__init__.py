"""Undoes link functions: finds the η for which a parameter is exp(η), sigmoid(η) or Φ(η)."""

"""Proves how x enters a density. It knows no linear algebra."""

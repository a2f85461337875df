"""Algebra for data = A x + noise, where A is known by its action. NumPy, a vector in each column.

With noise precision λ and prior precision δQ, all of it depends on the ratio α = δ/λ alone.
"""

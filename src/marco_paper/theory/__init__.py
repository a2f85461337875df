"""The paper's theorems, computed. Only `compute` and what it imports need JAX."""

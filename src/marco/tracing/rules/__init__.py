"""What each JAX primitive does to a polynomial, one kind of primitive a file."""

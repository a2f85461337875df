"""The sparse solver. JAX computes the numbers that depend on y, and the algebra runs on the CPU."""

"""The dense and the grouped solver, which orthogonalise blocks of rows inside JAX."""

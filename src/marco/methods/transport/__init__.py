"""The chain on y and z of a model whose x cannot be integrated out. x is a function of the two."""

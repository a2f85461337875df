"""The algebra of a Gaussian conditional: one solver a file, behind one interface."""

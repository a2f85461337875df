"""The routes for a linear inverse problem: spectral, iterative, and with y inside the operator."""

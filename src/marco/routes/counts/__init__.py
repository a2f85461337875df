"""The quadrature and transport routes: a Gaussian x, seen through log-concave observations."""

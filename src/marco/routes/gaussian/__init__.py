"""The Gaussian route: x is integrated out in closed form."""

"""The periodic model, frequency by frequency, and its parameters' marginal posterior."""

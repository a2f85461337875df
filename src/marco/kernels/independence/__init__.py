"""The independence sampler, and the fit of its proposal."""

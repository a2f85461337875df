"""The second part: three experiments on the routes that the paper leaves as future work."""

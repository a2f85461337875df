"""When and where a restoration is not to be trusted."""

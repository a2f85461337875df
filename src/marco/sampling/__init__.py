"""`sample`, its checks and its result."""

"""The language that the tracer writes and the solvers read."""

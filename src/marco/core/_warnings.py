"""The warning for draws that should not be trusted."""

RHAT_LIMIT = 1.01


class ConvergenceWarning(UserWarning):
    """The draws may not follow the posterior."""

"""One run at a time in an output folder."""

from marco_paper.job._lock import hold_job, hold_run

__all__ = ["hold_job", "hold_run"]

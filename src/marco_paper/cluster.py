"""What a rule asks of the scheduler."""

from marco_paper._snakemake._resources import (
    Site,
    at_most,
    check_paths,
    few_workers,
    threads_for,
    two_at_a_time,
)

__all__ = ["Site", "at_most", "check_paths", "few_workers", "threads_for", "two_at_a_time"]

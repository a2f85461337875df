"""A job's process: its log, its CPUs, its locks and its record."""

from marco_paper.job._job import COMPILATION_CACHE, job

__all__ = ["COMPILATION_CACHE", "job"]

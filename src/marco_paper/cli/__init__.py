"""The command `marco-paper`."""

from marco_paper.cli._main import main

__all__ = ["main"]

"""The rule that makes delayed acceptance exact (Christen and Fox, 2005)."""

from typing import Any


def second_stage(old: Any, new: Any, old_guess: Any, new_guess: Any) -> Any:
    """The log acceptance ratio of a move that is reversible under a surrogate's guesses."""
    return (new - new_guess) - (old - old_guess)

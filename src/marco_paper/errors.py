"""The one exception that the study raises on purpose."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class StudyError(Exception):
    """A failure that the user can mend. Its message names the cause and the cure."""


@contextmanager
def without_traceback() -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        sys.exit(f"Error: {error}")

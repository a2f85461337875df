"""The one exception that the study raises on purpose."""


class StudyError(Exception):
    """A failure that the user can mend. Its message names the cause and the cure."""

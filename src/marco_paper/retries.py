"""No second try for a failure that only the user can mend.

Snakemake cannot tell one failure from another, so such a job leaves a note with its rule's name.
"""

import logging
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from marco_paper.files import PathLike

_NOTES = ".locks/failed"


def give_up(outdir: PathLike, rule: str) -> None:
    with suppress(OSError):
        Path(outdir, _NOTES).mkdir(parents=True, exist_ok=True)
        Path(outdir, _NOTES, rule).touch()


def heed_notes(workflow: Any, outdir: PathLike, logger: logging.Logger) -> None:
    """Read the notes whenever Snakemake logs an error, which it does before it tries again."""
    notes = Path(outdir, _NOTES)
    shutil.rmtree(notes, ignore_errors=True)

    def read_notes(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            for note in notes.glob("*"):
                if workflow.is_rule(note.name):
                    workflow.get_rule(note.name).restart_times = 0
        return True

    logger.addFilter(read_notes)

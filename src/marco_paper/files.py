"""Writing files so that they appear whole or not at all."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marco_paper.errors import StudyError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_PARTIAL = ".partial-"
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def scratch(path: PathLike) -> Iterator[Path]:
    """A folder beside `path` in which to prepare it. It goes when the block ends."""
    folder = Path(path).with_name(f"{_PARTIAL}{uuid.uuid4().hex}")
    try:
        folder.mkdir(parents=True)
        yield folder
    except OSError as error:
        if error.errno not in _OUT_OF_SPACE:
            raise
        raise no_room(path, str(error.strerror)) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary name to write to. It becomes `path` if the block ends without an error."""
    with scratch(path) as folder:
        partial = folder / Path(path).name
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())  # a network file system reports a full disk only here
        partial.replace(path)


def remove_partial(folder: PathLike) -> None:
    """Remove what killed jobs left half written under `folder`."""
    for partial in list(Path(folder).rglob(f"{_PARTIAL}*")):
        shutil.rmtree(partial, ignore_errors=True)


def no_room(path: PathLike, reason: str) -> StudyError:
    return StudyError(
        f"Cannot write {path}: {reason}. Free some space, or set `outdir` to a folder on "
        "another disk, and run the same command again."
    )


def damaged(path: PathLike, reason: object) -> StudyError:
    return StudyError(
        f"{path} is truncated or damaged ({reason}). Delete it and run the same command again, "
        "which makes it afresh."
    )


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: PathLike, value: Any) -> None:
    """Write `value`, which may hold NumPy scalars and arrays."""
    text = json.dumps(value, indent=1, ensure_ascii=False, default=lambda item: item.tolist())
    write_text(path, text + "\n")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(Path(path).read_text(encoding="utf-8"))
    except ValueError as error:
        raise damaged(path, error) from error


def write_csv(path: PathLike, table: "pd.DataFrame | list[dict[str, Any]]") -> None:
    """Write a table or its rows, with numbers as plain decimals of eight significant digits."""
    import numpy as np
    import pandas as pd

    def plain(number: float) -> str:
        return np.format_float_positional(number, precision=8, fractional=False, trim="-")

    text = pd.DataFrame(table).to_csv(index=False, float_format=plain, lineterminator="\n")
    write_text(path, text)

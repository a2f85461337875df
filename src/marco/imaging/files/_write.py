"""Write a restoration's files, so that the folder holds the earlier set or the new one."""

import json
import math
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_DRAWS = "draws.tif"
_ALWAYS = ("mean.tif", "std.tif", "restored.png", "report.html", "summary.json")


def names(draws: int) -> tuple[str, ...]:
    return (_DRAWS, *_ALWAYS) if draws else _ALWAYS


def check_folder(folder: Path, source: Path) -> None:
    """Refuse, before any work and creating nothing, a folder that cannot take the results."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"The results cannot go in {existing}: it is not a writable folder.")
    for target in (folder / name for name in (*_ALWAYS, _DRAWS)):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, in the way of a result. Choose another -o.")
        if target.exists() and source.exists() and target.samefile(source):
            raise ValueError(f"It would be overwritten by the result {target}. Choose another -o.")


def write(
    folder: Path,
    moments: tuple[np.ndarray, np.ndarray],
    scenes: Iterator[np.ndarray],
    picture: Any,
    report: str,
    summary: dict[str, Any],
) -> None:
    """Prepare every file beside its place, and only then move them all in."""
    shape, draws = moments[0].shape, summary["draws"]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staging = Path(name)
        for file, values in zip(("mean.tif", "std.tif"), moments, strict=True):
            _write_tiff(staging / file, iter([values]), shape)
        if draws:
            _write_tiff(staging / _DRAWS, scenes, shape, (draws,))
        picture.save(staging / "restored.png")
        (staging / "report.html").write_text(report, encoding="utf-8")
        (staging / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        for file in names(draws):
            with (staging / file).open("rb+") as written:
                os.fsync(written.fileno())
        outdated_draws = not draws and _has_own_draws(folder)
        with _uninterrupted():
            if outdated_draws:
                (folder / _DRAWS).unlink(missing_ok=True)
            for file in names(draws):
                (staging / file).replace(folder / file)


def _write_tiff(
    path: Path, images: Iterator[np.ndarray], shape: tuple[int, ...], stack: tuple[int, ...] = ()
) -> None:
    import tifffile

    channels = shape[2] if len(shape) == 3 else 1
    tifffile.imwrite(
        path,
        (image.astype(np.float32) for image in images),
        shape=stack + shape,
        dtype=np.float32,
        photometric="rgb" if channels >= 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha"] if channels in (2, 4) else None,
        bigtiff=4 * math.prod(stack + shape) > 2**31,
    )


def _has_own_draws(folder: Path) -> bool:
    """Whether the earlier run wrote draws, which would not match the new results."""
    try:
        return json.loads((folder / "summary.json").read_bytes())["draws"] > 0
    except (OSError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore requests to stop: the run is about to end anyway."""
    stops = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
    ]
    handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)

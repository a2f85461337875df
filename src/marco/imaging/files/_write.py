"""Write a restoration's files, so that the folder holds the earlier set or the new one."""

import itertools
import json
import os
import signal
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marco.imaging.files._fits import write_fits
from marco.imaging.files._picture import Picture
from marco.imaging.files._tiff import write_tiff

_UNRELIABLE = "unreliable.tif"
_ALWAYS = ("mean.tif", "std.tif", _UNRELIABLE, "restored.png", "report.html", "summary.json")
_DRAWS, _MASK, _FITS = "draws.tif", "unobserved.tif", ("mean.fits", "std.fits")
_SOMETIMES = (_DRAWS, _MASK, *_FITS)


class Outputs(NamedTuple):
    like: Picture
    rescaled: bool  # the values are not in the file's own units
    mean: np.ndarray
    std: np.ndarray
    scenes: Iterator[np.ndarray]
    codes: np.ndarray  # [plane..., row, column]: why each pixel is unobserved
    unreliable: np.ndarray  # of the same shape
    preview: Any
    report: str
    summary: dict[str, Any]


def folders_for(sources: Sequence[Path], folder: Path) -> list[Path]:
    """`folder` for one file, and `folder/STEM` for several. Equal stems are told apart."""
    if len(sources) == 1:
        return [folder]
    stems = [source.stem if source.stem.strip(".") else "image" for source in sources]
    counts, names = Counter(map(str.casefold, stems)), []
    taken = {stem for stem, count in counts.items() if count == 1}
    for source, stem in zip(sources, stems, strict=True):
        name = stem
        if counts[stem.casefold()] > 1:
            base = stem + source.suffix.replace(".", "-")
            numbered = (f"{base}-{n}" if n > 1 else base for n in itertools.count(1))
            name = next(name for name in numbered if name.casefold() not in taken)
            taken.add(name.casefold())
        names.append(name)
    return [folder / name for name in names]


def check_folder(folder: Path, inputs: Sequence[Path]) -> None:
    """Refuse, before any work and creating nothing, a folder that cannot take the results."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"The results cannot go in {existing}: it is not a writable folder.")
    for target in (folder / name for name in (*_ALWAYS, *_SOMETIMES)):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, in the way of a result. Choose another -o.")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"The input {target} would be overwritten. Choose another -o.")


def write(folder: Path, outputs: Outputs) -> list[str]:
    """Prepare every file beside its place, and only then move them all in. Gives their names."""
    import tifffile

    like, draws = outputs.like, outputs.summary["draws"]
    fits = _FITS if like.dialect == "fits" else ()
    names = [*[_DRAWS] * bool(draws), *[_MASK] * bool(outputs.codes.any()), *fits, *_ALWAYS]
    summary = outputs.summary | {"files": names}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staging = Path(name)
        for stem, values in (("mean", outputs.mean), ("std", outputs.std)):
            write_tiff(staging / f"{stem}.tif", [values], like)
            if fits:
                write_fits(staging / f"{stem}.fits", values, like, outputs.rescaled)
        if draws:
            write_tiff(staging / _DRAWS, outputs.scenes, like, draws)
        for file, marks in ((_MASK, outputs.codes), (_UNRELIABLE, 255 * outputs.unreliable)):
            if file in names:
                tifffile.imwrite(
                    staging / file, marks, photometric="minisblack", compression="zlib"
                )
        outputs.preview.save(staging / "restored.png")
        (staging / "report.html").write_text(outputs.report, encoding="utf-8")
        (staging / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        for file in names:
            with (staging / file).open("rb+") as written:
                os.fsync(written.fileno())
        outdated = _written_earlier(folder) - set(names)
        with _uninterrupted():
            for file in outdated:
                (folder / file).unlink(missing_ok=True)
            for file in names:
                (staging / file).replace(folder / file)
    return names


def _written_earlier(folder: Path) -> set[str]:
    """The optional files of the earlier run, which would not match the new results."""
    try:
        earlier = json.loads((folder / "summary.json").read_bytes())
        return set(_SOMETIMES) & {*earlier.get("files", ()), *[_DRAWS] * (earlier["draws"] > 0)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()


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

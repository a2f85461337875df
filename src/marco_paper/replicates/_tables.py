"""The further replicates' rows, with the columns of the first replicate's tables."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from marco_paper import runs
from marco_paper.beyond import cases
from marco_paper.beyond.scores import score
from marco_paper.deblurring.tables import parameter_rows, pixel_row
from marco_paper.files import PathLike, write_csv
from marco_paper.funnel.tables import metrics_row
from marco_paper.runs import Run

Row = dict[str, Any]
_OF_TIMES = ("sec", "device", "repeats")


def write_tables(given: Any, to: dict[str, PathLike]) -> None:
    """Write each table that `to` names. `given` has each experiment's runs under its name."""
    blur, pixels = deblurring_rows(given.images, given.deblurring)
    rows = {"blur": blur, "pixels": pixels, "funnel": funnel_rows(given.funnel)}
    for name, path in to.items():
        write_csv(path, rows.get(name) or beyond_rows(given[f"{name}_data"], given[name]))


def _untimed(row: Row) -> Row:
    """A replicate's own times are of one run, on whatever device it was given."""
    return {key: row[key] for key in row if not any(word in key for word in _OF_TIMES)}


def deblurring_rows(
    data_paths: Iterable[PathLike], run_paths: Iterable[PathLike]
) -> tuple[list[Row], list[Row]]:
    """Of the blur's parameters, and of the pixels."""
    samplers: dict[str, dict[str, Run]] = defaultdict(dict)
    for path in map(Path, run_paths):
        samplers[path.parent.name][path.stem] = runs.load(path)
    blur, pixels = [], []
    for path in map(Path, data_paths):
        (settings, data), own = runs.load(path), samplers[path.stem]
        which = {key: settings[key] for key in ("image", "size", "seed")}
        for sampler, run in own.items():
            start, stride = {"sampler": sampler} | which, run.header["stride"]
            blur += [start | _untimed(row) for row in parameter_rows(run, data["true_y"])]
            sharp = data["sharp"][::stride, ::stride]
            pixels.append(start | _untimed(pixel_row(run, own["marco"], sharp)))
    return blur, pixels


def funnel_rows(run_paths: Iterable[PathLike]) -> list[Row]:
    return [
        {key: run.header[key] for key in ("sampler", "seed")} | _untimed(metrics_row(run))
        for run in map(runs.load, run_paths)
    ]


def beyond_rows(data_path: PathLike, run_paths: Iterable[PathLike]) -> list[Row]:
    answers = cases.few_cases(Path(data_path).stem, cases.load(data_path))
    pairs = (pair for path in run_paths for pair in zip(cases.load(path), answers, strict=True))
    return [_untimed(score(*pair).facts) for pair in pairs]

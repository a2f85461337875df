"""Stored runs: named arrays and a header, in one checksummed file with a format version."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marco_paper.errors import StudyError
from marco_paper.files import PathLike, atomic, damaged

FORMAT_VERSION = 1


class Run(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def total_seconds(self) -> float:
        """The time behind the kept draws of x and y: neither compilation nor warm-up."""
        return self.header["sampling_seconds"] + self.header["conditional_seconds"]


def save(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a NumPy .npz file whose entry `header` is JSON text."""
    text = json.dumps({**header, "format_version": FORMAT_VERSION}, default=lambda x: x.tolist())
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=text, **arrays)


def load(path: PathLike) -> Run:
    with Path(path).open("rb") as file:
        try:
            with np.load(file) as stored:
                arrays = dict(stored)
            header = json.loads(arrays.pop("header").item())
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise damaged(path, error) from error
    if header.get("format_version") != FORMAT_VERSION:
        raise StudyError(
            f"{path} has format version {header.get('format_version')}, and this release reads "
            f"version {FORMAT_VERSION}. Delete it and run the same command again."
        )
    return Run(header, arrays)


def load_by_sampler(paths: Iterable[PathLike]) -> dict[str, Run]:
    return {run.header["sampler"]: run for run in map(load, paths)}


def map_draws(path: PathLike) -> np.memmap:
    """The streamed draws [chain, draw, ...] in a .npy file, without reading them."""
    try:
        return np.load(path, mmap_mode="r")
    except (EOFError, ValueError) as error:
        raise damaged(path, error) from error

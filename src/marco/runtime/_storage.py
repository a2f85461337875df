"""Room for the draws: in memory, or streamed to `.npy` files."""

import hashlib
import json
import math
import mmap
import re
import shutil
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import psutil

from marco.core._variables import Shapes, nbytes
from marco.runtime._lock import FolderLock

FORMAT_VERSION = 1
MANIFEST = "store.json"
LONGEST_NAME = 255
RESERVED_BY_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)\.", re.IGNORECASE)
MEMORY_SHARE = 0.8
CLAIM_BYTES = 2**23
CGROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Free bytes, or the limit of a container or a cluster job where that is lower."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for file in (
                    CGROUPS / level / "memory.max",
                    CGROUPS / "memory" / level / "memory.limit_in_bytes",
                ):
                    with suppress(OSError, ValueError):
                        limits.append(int(file.read_text()))
    return min(limits)


def check_memory(x_bytes: int, other_bytes: int) -> None:
    needed, available = x_bytes + other_bytes, available_memory()
    if needed > MEMORY_SHARE * available:
        cure = (
            "Write the draws to disk with `store=FOLDER`, or keep only the hyperparameters with "
            "`conditional=False`."
            if other_bytes < MEMORY_SHARE * available
            else "The hyperparameters alone are too large, so neither `store=FOLDER` nor "
            "`conditional=False` is enough: ask for fewer `draws` or `chains`."
        )
        raise ValueError(
            f"The result would take {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {cure}"
        )


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty` without its huge pages, which a virtual machine can be slow to supply."""
    size = math.prod(shape) * dtype.itemsize
    if size <= CLAIM_BYTES:
        return np.empty(shape, dtype)
    return np.ndarray(shape, dtype, mmap.mmap(-1, size, access=mmap.ACCESS_COPY))


class InMemory:
    """Variables [chain, draw, ...], filled through rows numbered chain * draws + draw."""

    def __init__(self, shapes: Shapes, chains: int, draws: int) -> None:
        self._lead = (chains, draws)
        self._rows = {
            name: _empty((chains * draws, *like.shape), like.dtype) for name, like in shapes.items()
        }
        self._lock, self._written = threading.Lock(), False

    def claim_pages(self) -> Iterator[None]:
        """Touch the memory piece by piece, until the first draw arrives.

        A page's first use can cost more than drawing what it holds, above all in a virtual machine.
        """
        for rows in list(self._rows.values()):
            flat = rows.reshape(-1).view(np.uint8)
            for start in range(0, len(flat), CLAIM_BYTES):
                with self._lock:
                    if self._written:
                        return
                    flat[start : start + CLAIM_BYTES : mmap.PAGESIZE] = 0
                yield

    def write(self, row: int, values: dict[str, np.ndarray]) -> None:
        with self._lock:
            self._written = True
        for name, block in values.items():
            self._rows[name][row : row + len(block)] = block

    def finish(self, others: dict[str, np.ndarray], attrs: dict[str, Any]) -> dict[str, Any]:
        return self.arrays()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: x.reshape(self._lead + x.shape[1:]) for name, x in self._rows.items()}

    def discard(self) -> None:
        self._rows = {}


class OnDisk:
    """The same in files. They get their names only once whole, and the manifest comes last."""

    def __init__(self, folder: Path, shapes: Shapes, others: Shapes, lead: tuple[int, int]) -> None:
        self._folder, self._streamed = folder.absolute(), list(shapes)
        self._shapes = {**shapes, **others}
        self._paths = {name: self._folder / file for name, file in file_names(self._shapes).items()}
        self._writing = threading.Lock()
        self._offsets: dict[str, int] = {}
        self._check_unused()
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = FolderLock(self._folder)
        try:
            self._check_unused()  # a run may have finished meanwhile
            self._begin(lead)
        except BaseException:
            self.discard()
            raise

    def _check_unused(self) -> None:
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"`store` must be a folder, but {self._folder} is a file.")
        for path in (self._folder / MANIFEST, *self._paths.values()):
            if path.exists():
                raise ValueError(
                    f"{path} exists, and would be overwritten. Give `store` a new folder, or "
                    "delete the old one."
                )

    def _begin(self, lead: tuple[int, int]) -> None:
        for path in self._paths.values():
            with suppress(OSError):  # what a killed run of an earlier release left
                path.with_suffix(".partial").unlink()
        needed, free = math.prod(lead) * nbytes(self._shapes), shutil.disk_usage(self._folder).free
        if needed > free:
            raise ValueError(
                f"The draws would take {needed / 1e9:,.1f} GB in {self._folder}, and its disk has "
                f"{free / 1e9:,.1f} GB free. Choose another `store`, ask for fewer `draws`, or "
                "keep only the hyperparameters with `conditional=False`."
            )
        for name, like in self._shapes.items():
            header = {"descr": like.dtype.str, "fortran_order": False, "shape": lead + like.shape}
            with _naming(self._paths[name]), self._partial(self._paths[name]).open("wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                self._offsets[name] = file.tell()

    def _partial(self, path: Path) -> Path:
        """This run's own, and no shorter than `path`, so that too long a path fails at once."""
        name = f"{self._lock.prefix}.{_digest(path.name)}".ljust(len(path.name) - 8, "_")
        return path.with_name(f"{name}.partial")

    def write(self, row: int, values: dict[str, np.ndarray]) -> None:
        # Plain writes, since pages written through a memory map count as the process's memory.
        for name, block in values.items():
            like, path = self._shapes[name], self._paths[name]
            block = np.ascontiguousarray(block, like.dtype)
            with self._writing, _naming(path), self._partial(path).open("r+b") as file:
                file.seek(self._offsets[name] + row * nbytes(like))
                file.write(block.data)

    def finish(self, others: dict[str, np.ndarray], attrs: dict[str, Any]) -> dict[str, Any]:
        self.write(0, others)
        files = {name: path.name for name, path in self._paths.items()}
        with _naming(manifest := self._folder / MANIFEST):
            content = {"format_version": FORMAT_VERSION, "variables": files, "attrs": attrs}
            self._partial(manifest).write_text(json.dumps(content, indent=1))
        for path in (*self._paths.values(), manifest):
            self._partial(path).replace(path)
        self._lock.release()
        return {name: np.load(self._paths[name], mmap_mode="r") for name in self._streamed}

    def discard(self) -> None:
        self._lock.release()


Storage = InMemory | OnDisk


def file_names(variables: Iterable[str]) -> dict[str, str]:
    """A file for each, the same on every system, so that a store can be copied to any other.

    Quoting leaves ASCII, which no disk normalises, and never a plus sign.
    """
    files = {name: f"{quote(name, safe='')}.npy" for name in variables}
    uses = Counter(file.lower() for file in files.values())
    for name, file in files.items():
        if uses[file.lower()] > 1 or len(file) > LONGEST_NAME or RESERVED_BY_WINDOWS.match(file):
            files[name] = f"{file[:-4][:64].replace('.', '_')}+{_digest(file)}.npy"
    return files


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:12]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A failed write, as on a full disk, does not name its file by itself."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error

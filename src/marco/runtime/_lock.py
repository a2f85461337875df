"""One run at a time in a folder, by plain files, since some file systems have no locks.

A run makes a lock file whose name says which process it is, and holds the folder if it then finds
no other. A lock counts only while its process lives, so a killed run leaves nothing to unlock.
"""

import hashlib
import os
import platform
import re
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

RENEWAL, PATIENCE = 1.0, 30.0  # seconds: between a lock's renewals, and until it is given up
_NAME = re.compile(r"run-([0-9a-f]{8})-(\d+)-(\d+)-[0-9a-f]{8}\.lock")


class FolderLock:
    """Holds `folder` until `release`. Files whose names begin with `prefix` go with the lock."""

    def __init__(self, folder: Path) -> None:
        self.prefix = f"run-{_machine()}-{os.getpid()}-{_began(psutil.Process())}"
        self.prefix += f"-{secrets.token_hex(4)}"
        self._path, self._released = folder / f"{self.prefix}.lock", threading.Event()
        self._renewal = threading.Thread(target=self._renew, daemon=True)
        self._renewal.start()
        try:
            while not self._take():
                time.sleep(secrets.randbelow(50) / 1000)  # two came at once, and both gave way
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        self._released.set()
        self._renewal.join()
        _remove(self._path)

    def _take(self) -> bool:
        for other in self._others():
            if _is_held(other):
                raise ValueError(
                    f"Another run is writing to {other.parent}, and holds {other.name}. Give "
                    "`store` a folder of its own for each run."
                )
            _remove(other)
        self._path.touch()
        if contested := self._others():
            self._path.unlink()
        return not contested

    def _others(self) -> list[Path]:
        locks = (path for path in self._path.parent.iterdir() if _NAME.fullmatch(path.name))
        return [path for path in locks if path != self._path]

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL):
            with suppress(OSError):
                os.utime(self._path)


def _is_held(lock: Path) -> bool:
    """A process that cannot be seen from here shows that it lives by renewing its lock."""
    machine, pid, began = lock.name.split("-")[1:4]
    try:
        if machine == _machine():
            with suppress(psutil.AccessDenied):
                process = psutil.Process(int(pid))
                if process.status() == psutil.STATUS_ZOMBIE:
                    return False
                if _began(process) == began:  # else its number is reused, or the clock was set
                    return True
        first, end = _renewed(lock), time.monotonic() + PATIENCE
        while time.monotonic() < end:
            time.sleep(RENEWAL / 4)
            if _renewed(lock) != first:
                return True
    except (psutil.NoSuchProcess, FileNotFoundError):
        pass
    return False


def _machine() -> str:
    """Containers can share a host's name, and not see each other's processes."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def _began(process: psutil.Process) -> str:
    return f"{process.create_time():.0f}"


def _renewed(lock: Path) -> int:
    with lock.open("rb") as file:  # opening it makes a network file system ask its server
        return os.fstat(file.fileno()).st_mtime_ns


def _remove(lock: Path) -> None:
    for path in (*lock.parent.glob(f"{lock.stem}.*.partial"), lock):
        path.unlink(missing_ok=True)

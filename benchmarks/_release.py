"""An earlier release's library, from the repository's history, for runs side by side."""

import atexit
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks._harness import in_fresh_process

RELEASE = "de3833c"


@cache
def _source() -> str:
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", RELEASE, "src"]
    archive, folder = subprocess.run(command, capture_output=True, check=True), tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return str(Path(folder, "src"))


def _checked(source: str, function: Callable[..., Any], *arguments: Any) -> Any:
    import marco

    assert marco.__file__.startswith(source)
    return function(*arguments)


def in_release(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, int]:
    """`in_fresh_process`, in which `import marco` gives the release."""
    sys.path.insert(0, _source())
    try:
        return in_fresh_process(_checked, _source(), function, *arguments)
    finally:
        sys.path.remove(_source())

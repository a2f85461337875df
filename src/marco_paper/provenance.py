"""Where the results came from: the code, the settings, and each job's device."""

import json
import platform
import subprocess
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from marco_paper.files import PathLike, read_json, write_json

FORMAT_VERSION = 1
RECORD_SUFFIX = ".job.json"

_DISTRIBUTION = "marco-mcmc"
_PACKAGES = (
    "arviz",
    "blackjax",
    "jax",
    "jaxlib",
    "matplotlib",
    "numpy",
    "pandas",
    "scikit-image",
    "scipy",
    "snakemake",
)


def software() -> dict[str, Any]:
    """The code that is running now."""
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {
        "version": metadata.version(_DISTRIBUTION),
        **_commit(),
        "packages": {"python": platform.python_version(), **packages},
    }


def _commit() -> dict[str, Any]:
    root = Path(__file__).resolve().parents[2]
    if (root / ".git").exists() and (root / "src" / "marco_paper").is_dir():
        try:
            return {
                "commit": _git(root, "rev-parse", "HEAD"),
                "modified": bool(_git(root, "status", "--porcelain", "--untracked-files=no")),
            }
        except (OSError, subprocess.CalledProcessError):
            pass
    origin = json.loads(metadata.distribution(_DISTRIBUTION).read_text("direct_url.json") or "{}")
    return {"commit": origin.get("vcs_info", {}).get("commit_id"), "modified": False}


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def write_provenance(path: PathLike, config: dict[str, Any]) -> dict[str, Any]:
    """Gather the records of the jobs whose outputs are in the folder of `path`."""
    outdir, now = Path(path).parent, software()
    jobs = {}
    for file in sorted((outdir / "logs").rglob(f"*{RECORD_SUFFIX}")):
        record = read_json(file)
        if record["software"] == now:
            del record["software"]  # stated once, unless a job ran on other code
        if any((outdir / output).exists() for output in record["outputs"]):
            jobs[str(file.relative_to(outdir / "logs")).removesuffix(RECORD_SUFFIX)] = record
    provenance = {
        "format_version": FORMAT_VERSION,
        **now,
        "config": config,
        "seeds": dict(_seeds(config)),
        "jobs": jobs,
    }
    write_json(path, provenance)
    return provenance


def _seeds(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _seeds(value, f"{prefix}{key}.")
        elif key in ("seed", "seeds"):
            yield prefix + key, value

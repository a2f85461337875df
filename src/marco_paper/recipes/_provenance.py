"""Where the results came from: the code, the settings, and each job's device."""

import hashlib
import json
import platform
import subprocess
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from marco_paper.files import PathLike, write_json
from marco_paper.recipes import _imports, _recipes

FORMAT_VERSION = 1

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
    """The code that is running now. Its `digest` tells one uncommitted edit from the next."""
    version, packages, origin = _installed()
    state, edits = _checkout() or ({"commit": origin, "modified": False}, b"")
    return {
        "version": version,
        **state,
        "digest": hashlib.sha256(source_digest().encode() + edits).hexdigest()[:16],
        "packages": {"python": platform.python_version(), **packages},
    }


def source_digest() -> str:
    """Of every byte of the library's and the study's source."""
    specs = (find_spec(name) for name in ("marco", "marco_paper"))
    roots = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    return _digest(file for root in roots for file in sorted(root.rglob("*.py")))


def workflow_digest(root: PathLike) -> str:
    """Of the rules, scripts and templates, which a user may edit outside any checkout."""
    patterns = ("Snakefile", "workflow/**/*.smk", "workflow/**/*.py", "paper/**/*.j2")
    return _digest(file for pattern in patterns for file in sorted(Path(root).glob(pattern)))


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in filter(Path.is_file, files):
        digest.update(b"%s\0%s\0" % (bytes(Path(file.name)), file.read_bytes()))
    return digest.hexdigest()[:16]


@cache
def _installed() -> tuple[str, dict[str, str], str | None]:
    from importlib import metadata

    ours = metadata.distribution(_DISTRIBUTION)
    origin = json.loads(ours.read_text("direct_url.json") or "{}")
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return ours.version, packages, origin.get("vcs_info", {}).get("commit_id")


def _checkout() -> tuple[dict[str, Any], bytes] | None:
    """The commit, and the uncommitted edits of the files that git tracks."""
    root = Path(__file__).resolve().parents[3]
    if not ((root / ".git").exists() and (root / "src" / "marco_paper").is_dir()):
        return None
    try:
        commit = _git(root, "rev-parse", "HEAD").decode().strip()
        edits = _git(root, "diff-index", "--patch", "--binary", "HEAD")
    except (OSError, subprocess.CalledProcessError):
        return None
    return {"commit": commit, "modified": bool(edits)}, edits


def _git(root: Path, *arguments: str) -> bytes:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    return subprocess.run(command, capture_output=True, check=True).stdout


def write_provenance(
    path: PathLike,
    config: dict[str, Any],
    products: Iterable[PathLike] | None = None,
    workflow_digest: str | None = None,
) -> dict[str, Any]:
    """Gather the records of the jobs behind `products`, or behind any file beside `path`.

    The settings are those that the jobs recorded. `kept` names the jobs that other code ran.
    """
    now, jobs = software(), _recipes.records(Path(path).parent, products)
    config, kept = _recipes.as_made(config, jobs), {}
    for name, record in jobs.items():
        if record.get("software") == now:
            del record["software"]  # stated once, unless a job ran on other code
        if recipe := record.pop("recipe", None):
            record["settings"] = recipe["params"].get(_recipes.MADE_WITH, {})
            script = _recipes.script_of(record["rule"])
            code = _imports.behind(script)._asdict() if script else None
            if code and (found := _recipes.code_changes(recipe, code)):
                kept[name] = found
    settings = _recipes.flatten(config)
    provenance = {
        "format_version": FORMAT_VERSION,
        **now,
        "workflow_digest": workflow_digest,
        "config": config,
        "seeds": {key: settings[key] for key in settings if key.endswith((".seed", ".seeds"))},
        "kept": kept,
        "jobs": jobs,
    }
    write_json(path, provenance)
    return provenance

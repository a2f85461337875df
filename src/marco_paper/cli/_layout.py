"""Copying the workflow into a user's folder, without overwriting what the user changed."""

import hashlib
import json
from importlib import metadata
from pathlib import Path

from marco_paper.errors import StudyError
from marco_paper.files import atomic, read_json, write_json

FORMAT_VERSION = 1

_PARTS = (
    *("Snakefile", "config.yaml", "constraints.txt", "environment.yml"),
    *("paper", "profiles", "slurm", "workflow"),
)
_FROM_CHECKOUT = b"- --editable .[paper]"
_MANIFEST = ".marco-paper.json"  # each file's digest as it was laid out
_RENAMED = {"paper/sections/85_beyond.tex.j2": "paper/sections/68_beyond.tex.j2"}


def lay_out(folder: Path, source: Path | None = None) -> list[str]:
    """Bring `folder` up to date. Returns the user's files that stood in the way of a new one."""
    shipped = _read_workflow(source or _source())
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / _MANIFEST
    earlier = read_json(manifest)["files"] if manifest.exists() else {}
    digests = {name: _digest(content) for name, content in shipped.items()}
    if "Snakefile" not in earlier and _found(folder / "Snakefile") not in (
        None,
        digests["Snakefile"],
    ):
        raise StudyError(f"{folder} holds another workflow's Snakefile. Choose another folder.")

    for old, new in _RENAMED.items():  # or an edited one would stand beside its successor
        if old in earlier and (folder / old).exists() and not (folder / new).exists():
            (folder / old).rename(folder / new)
            earlier = earlier | {new: earlier[old]}

    kept = []
    for name, content in shipped.items():
        found = _found(folder / name)
        if found == digests[name]:
            continue
        if found in (None, earlier.get(name)):
            with atomic(folder / name) as partial:
                partial.write_bytes(content)
        elif digests[name] != earlier.get(name):
            kept.append(name)
    # The Snakefile would include a rule file that an earlier release left behind.
    for path in _files(folder):
        name = path.relative_to(folder).as_posix()
        if name not in shipped and name in earlier and _found(path) == earlier[name]:
            path.unlink()
    if digests != earlier:
        write_json(manifest, {"format_version": FORMAT_VERSION, "files": digests})
    return kept


def _source() -> Path:
    """The wheel carries the workflow inside the package. An editable install has the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "_layout" if (package / "_layout").is_dir() else package.parents[1]


def _files(root: Path) -> list[Path]:
    paths = [path for part in _PARTS for path in (root / part, *sorted((root / part).rglob("*")))]
    return [path for path in paths if path.is_file() and path.parent.name != "__pycache__"]


def _read_workflow(root: Path) -> dict[str, bytes]:
    files = {path.relative_to(root).as_posix(): path.read_bytes() for path in _files(root)}
    if environment := files.get("environment.yml"):  # the folder holds no package to install
        line = f"- {json.dumps(_requirement())}".encode()
        files["environment.yml"] = environment.replace(_FROM_CHECKOUT, line)
    return files


def _requirement() -> str:
    """This package, from where it was installed."""
    package = metadata.distribution("marco-mcmc")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    if "url" not in origin:
        return f"marco-mcmc[paper]=={package.version}"
    url, source = origin["url"], origin.get("vcs_info")
    if source:
        url = f"{source['vcs']}+{url}@{source['commit_id']}"
    return f"marco-mcmc[paper] @ {url}"


def _found(path: Path) -> str | None:
    return _digest(path.read_bytes()) if path.exists() else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

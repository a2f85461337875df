"""The code that a script imports, found without running it."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

from marco_paper.files import PathLike

_OURS = ("marco", "marco_paper")
# It logs and records a job, and computes nothing. So neither it nor what it imports counts.
HARNESS = "marco_paper.job"
_INSTALLED = {"site-packages", "dist-packages"}
_BY_NAME = r"(?:import_module|__import__)\((?:f?'((?:\w[\w.]*)?)('[,)])?)?"
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


class Code(NamedTuple):
    modules: dict[str, str]  # the digest of the script, and of each source module that it reaches
    packages: dict[str, str]  # the version of each numerical package that those import


class _Source(NamedTuple):
    digest: str
    uses: set[str]  # dotted names, as far as the source spells them out
    passes_on: dict[str, str] | None  # where each name comes from, if the file holds nothing else


def digest(path: PathLike) -> str:
    """Of what a Python file does: comments, docstrings and layout do not count."""
    return _parse(Path(path).read_bytes(), "").digest


def behind(script: PathLike) -> Code:
    """Follow the imports of `script`. A package that only passes names on leads to those used.

    A process reads each module once, as it imports each once.
    """
    return _behind(Path(script), Path(script).read_bytes())


@cache
def _behind(script: Path, content: bytes) -> Code:
    source = _parse(content, "")
    modules, outside = {script.name: source.digest}, set()
    waiting, seen = list(source.uses), set()
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        top, *rest = name.split(".")
        if not top or top in sys.stdlib_module_names:
            continue
        if (file := _top_level(top, script.parent)) is None:
            outside.add(top)
            continue
        module = top
        while module != HARNESS:
            package = module if file.name == "__init__.py" else module.rpartition(".")[0]
            source = _read(file, package)
            modules[module] = source.digest
            inner = _inside(file.parent, rest[0]) if rest and package == module else None
            if source.passes_on is None or not rest:
                waiting += source.uses
            elif source.passes_on.get(rest[0], f"{module}.{rest[0]}") != f"{module}.{rest[0]}":
                waiting.append(".".join([source.passes_on[rest[0]], *rest[1:]]))
            if rest == ["*"] and package == module:
                waiting += source.uses | set(_members(file.parent, module))
            if inner is None:
                break
            file, module, rest = inner, f"{module}.{rest[0]}", rest[1:]
    versions = {name: version for top in outside for name, version in _numerical(top).items()}
    return Code(dict(sorted(modules.items())), dict(sorted(versions.items())))


@cache
def _inside(folder: Path, name: str) -> Path | None:
    """A folder without an __init__.py is a package too."""
    package, module = folder / name / "__init__.py", folder / f"{name}.py"
    if module.is_file() and not package.is_file():
        return module
    return package if package.parent.is_dir() else None


def _members(folder: Path, package: str) -> Iterator[str]:
    for file in folder.rglob("*.py"):
        parts = file.relative_to(folder).with_suffix("").parts
        yield ".".join([package, *parts]).removesuffix(".__init__")


@cache
def _top_level(name: str, beside: Path) -> Path | None:
    """The source of a module that people edit, or None for an installed package."""
    spec = find_spec(name)
    if spec is None:
        return _inside(beside, name)
    if not str(spec.origin).endswith(".py"):
        return None
    file = Path(str(spec.origin))
    return file if name in _OURS or _INSTALLED.isdisjoint(file.parts) else None


@cache
def _read(file: Path, package: str) -> _Source:
    return _parse(file.read_bytes() if file.exists() else b"", package)


@cache
def _parse(content: bytes, package: str) -> _Source:
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # the job will report it
        return _Source(hashlib.sha256(content).hexdigest()[:12], set(), None)
    nodes = list(ast.walk(tree))
    bound: list[tuple[str, str]] = []
    for node in nodes:
        if isinstance(node, _DOCUMENTED):
            node.body = [line for line in node.body if not _is_text(line)]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            bound += _bindings(node, package)
    text = ast.unparse(tree)

    # `marco.sample` uses less of a package than `marco` on its own does.
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    ends = (n for n in nodes if isinstance(n, ast.Name | ast.Attribute) and id(n) not in owners)
    spelt = set(map(_dotted, ends))
    uses = set()
    for name, origin in bound:
        tails = {use.removeprefix(name) for use in spelt if use.startswith(f"{name}.")}
        tails |= {""} if name in spelt or not tails else set()
        uses |= {origin + tail for tail in tails}
    for start, whole in re.findall(_BY_NAME, text):
        # A computed name could be that of anything under what is spelt out of it.
        within = start.rpartition(".")[0] or package.partition(".")[0]
        uses |= {start} if whole and start else {f"{within}.*"}
    only_names = all(map(_is_naming, tree.body)) and "*" not in dict(bound)
    passes_on = dict(bound) if only_names else None
    return _Source(hashlib.sha256(text.encode()).hexdigest()[:12], uses, passes_on)


def _bindings(node: ast.Import | ast.ImportFrom, package: str) -> Iterator[tuple[str, str]]:
    for alias in node.names:
        if isinstance(node, ast.Import):
            yield alias.asname or alias.name, alias.name
            if not alias.asname and "." in alias.name:
                yield (alias.name.partition(".")[0],) * 2
        elif package or not node.level:
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield alias.asname or alias.name, f"{origin}.{alias.name}"


def _dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _is_text(line: ast.stmt) -> bool:
    return isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant)


def _is_naming(line: ast.stmt) -> bool:
    if isinstance(line, ast.Assign):
        return _dotted(line.targets[0]) == "__all__"
    return isinstance(line, ast.ImportFrom)


@cache
def _numerical(module: str) -> dict[str, str]:
    """NumPy and whatever requires it, with its parts: jax has jaxlib."""
    package = _distribution(module)
    if package is None:
        return {}
    name = package.name.lower()
    always = (line for line in package.requires or () if "extra" not in line.partition(";")[2])
    required = {re.split(r"[^\w.-]", line)[0].lower() for line in always}
    parts = filter(None, (_named(part) for part in required if part.startswith(name)))
    versions = {name: package.version} | {part.name.lower(): part.version for part in parts}
    numerical = "numpy" in {name, *required} or any(map(_numerical, versions.keys() - {name}))
    return versions if numerical else {}


def _named(name: str) -> metadata.Distribution | None:
    return next(iter(metadata.distributions(name=name)), None)


def _distribution(module: str) -> metadata.Distribution | None:
    """`metadata.packages_distributions` would take a second."""
    if package := _named(module):
        return package
    entry = f"\n{module}/__init__.py,"
    owners = (p for p in metadata.distributions() if entry in (p.read_text("RECORD") or ""))
    return next(owners, None)

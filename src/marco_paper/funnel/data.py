"""The funnels that the two experiments sample."""

from collections.abc import Iterable

from marco_paper.files import PathLike, write_json
from marco_paper.runs import FORMAT_VERSION


def write_funnels(path: PathLike, sigmas: Iterable[float], dims: list[int]) -> None:
    funnels = [{"sigma": sigma, "dim": dim} for sigma in sigmas for dim in dims]
    write_json(path, {"format_version": FORMAT_VERSION, "funnels": funnels})

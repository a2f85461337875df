"""A small replicate of the second part, which runs only the cases that the claims need."""

from pathlib import Path

from marco_paper.beyond import _robust, cases, counts, inexact, tomography
from marco_paper.files import PathLike, scratch

_DRAW = {
    "tomography": tomography.draw,
    "inexact": inexact.draw,
    "counts": counts.draw,
    "robust": _robust.draw,
}


def sample_few(data_path: PathLike, sampler: str, seed: int, draws: int, path: PathLike) -> None:
    experiment = Path(data_path).stem
    with scratch(path) as folder:
        cases.save(folder / "few.npz", cases.few_cases(experiment, cases.load(data_path)))
        cases.sample_all(_DRAW[experiment], folder / "few.npz", sampler, seed, draws, path)

"""The parts of the theory whose claims rest on sampling, with another seed."""

import jax

from marco_paper.files import PathLike
from marco_paper.theory.compute import sampled_tables
from marco_paper.theory.store import save_tables


def repeat(path: PathLike, seed: int, draws: int) -> None:
    with jax.enable_x64(True):
        save_tables(path, {"seed": seed, "draws": draws}, sampled_tables(seed, draws))

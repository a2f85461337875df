"""Every computation of the theory section, as named tables."""

import jax

from marco_paper.theory import (
    acceptance,
    conditioning,
    finite,
    hessian,
    misprints,
    mixing,
    transitions,
)
from marco_paper.theory.grids import grids
from marco_paper.theory.store import Tables


def compute(seed: int, draws: int) -> Tables:
    """`draws` sizes the parts that use Monte Carlo. The rest is exact at any size."""
    targets, per_chain = grids(), max(100, draws // 4)
    with jax.enable_x64(True):
        return {
            **finite.tables(targets, seed),
            "refinement": finite.refinement(),
            "transitions": transitions.table(targets, seed, steps=per_chain),
            "acceptance": acceptance.table(seed, draws=per_chain),
            "conditioning": conditioning.table(seed),
            **sampled_tables(seed, draws),
            "potentials": misprints.potentials(),
            "funnel_hessian": misprints.funnel_hessian(),
            "blur_kernels": misprints.blur_kernels(),
        }


def sampled_tables(seed: int, draws: int) -> Tables:
    """The tables by Monte Carlo on which a claim rests. They need 64-bit."""
    return {
        "hessian": hessian.table(hessian.cases(seed), seed, max(hessian.FEWEST_DRAWS, draws)),
        "mixing": mixing.table(seed, chains=max(2000, draws // 4)),
    }

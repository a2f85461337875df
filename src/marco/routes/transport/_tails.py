"""Whether a tail may hold mass that the chains did not visit, judged with no marginal.

Laplace's approximation cannot tell: where the data only bound the effects, it falls off far too
fast. But a chain enters a region as often as it leaves it. So one that it never entered in N steps,
and leaves within T, has a mass of about T / N at most. Chains are released beyond the most extreme
draws, and must come back soon.
"""

import numpy as np

from marco.routes.transport._chain import ChainTuning, TransportChain
from marco.routes.transport._program import StepProgram

_BEYOND = 1.5  # times the extreme draw's distance from the median
_BACK = 0.97  # a chain has returned once it is within this quantile
_MOST_TAILS, _RELEASES = 12, 2
_SETTLING_STEPS, _SETTLING_RATE = 8, 0.5  # of z alone, whose step size must shrink meanwhile
_NEGLIGIBLE, _LEAST_PATIENCE = 0.01, 60  # a mass, and steps


def unexplored_axes(
    program: StepProgram, tuning: ChainTuning, draws: np.ndarray, steps: int, seed: list[int]
) -> list[int]:
    """The coordinates of y that have such a tail. `draws` has a y in each row, and took `steps`."""
    centre, dim = np.median(draws, axis=0), draws.shape[1]
    outward = np.hstack([centre - draws, draws - centre])  # [draw, side and axis]
    patience = max(_NEGLIGIBLE * steps, _LEAST_PATIENCE)

    def returns(tail: int, release: int) -> bool:
        start = centre + _BEYOND * (draws[outward[:, tail].argmax()] - centre)
        chain = TransportChain(program, np.random.default_rng([*seed, tail, release]), start)
        chain.advance(tuning, _SETTLING_STEPS, _SETTLING_RATE, holds_y=True)
        edge, taken = np.quantile(outward[:, tail], _BACK), 0
        while taken < patience:
            y = chain.advance(tuning, int(min(taken + 2, patience - taken + 1))).y
            if (np.hstack([centre - y, y - centre])[:, tail] <= edge).any():
                return True
            taken += len(y)
        return False

    def is_unexplored(tail: int) -> bool:
        return not any(returns(tail, release) for release in range(_RELEASES))

    # A large scale is the usual cause, so the longest reaches in y's own units come first.
    tails = np.argsort(-outward.max(axis=0))[:_MOST_TAILS]
    return sorted(set((tails[program.runtime.map(is_unexplored, tails)] % dim).tolist()))

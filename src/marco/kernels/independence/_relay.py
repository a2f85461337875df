"""The accept steps in order, on all cores, while each proposal's factorisation is still at hand.

A task factorises its proposal, waits for the step before it to be decided, decides its own, and
then draws x. Only the deciding is serial, and only a few factorisations are alive at a time.
"""

from concurrent.futures import Future
from typing import Any

import numpy as np
from tqdm import tqdm

from marco.kernels._target import Rider
from marco.runtime._runtime import Runtime


def relay(
    runtime: Runtime,
    rider: Rider,
    first: int,
    start: tuple[np.ndarray, np.ndarray],
    proposals: tuple[np.ndarray, np.ndarray, np.ndarray],
    bar: tqdm,
) -> np.ndarray:
    """The log-density of each proposal.

    Args:
        runtime: Its threads take the tasks in order, so none waits for one that has not begun.
        rider: Factorises and draws.
        first: The number of the first step.
        start: Each chain's position and log-weight.
        proposals: Positions, the proposal's log-densities and log-uniforms, each [step, chain].
        bar: Counts the steps.
    """
    positions, log_proposal, log_uniform = proposals
    steps, chains = log_uniform.shape
    batons: dict[tuple[int, int], Future] = {
        (chain, step): Future() for chain in range(chains) for step in range(steps)
    }
    for chain in range(chains):
        batons[chain, 0].set_result((start[0][chain], start[1][chain], None))

    def advance(place: tuple[int, int]) -> float:
        chain, step = place
        onward = batons.get((chain, step + 1), Future())
        try:
            value, state = rider.factorise(positions[step, chain])
            held: Any = batons[place].result()
            del batons[place]
            weight = value - log_proposal[step, chain]
            if log_uniform[step, chain] < weight - held[1]:
                held = positions[step, chain], weight, state
            elif held[2] is None:
                held = *held[:2], rider.factorise(held[0])[1]
        except BaseException as error:
            onward.set_exception(error)
            raise
        onward.set_result(held)
        rider.visit(chain, first + step, held[0], held[2])
        bar.update()
        return value

    return np.reshape(runtime.map(advance, list(batons)), (chains, steps)).T

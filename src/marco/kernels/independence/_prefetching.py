"""The accept steps in order, on all cores, while each proposal's factorisation is still at hand.

A task factorises its proposal, waits for the step before it to be decided, decides its own, and
then draws x. Only the deciding is serial, and only a few factorisations are alive at a time.
"""

from concurrent.futures import Future
from typing import Any

import numpy as np

from marco.kernels._target import Factorisations
from marco.kernels.independence._acceptance import accepts
from marco.runtime._runtime import Runtime


class Prefetching:
    """Chains that start at `positions`, with these log weights."""

    def __init__(
        self, runtime: Runtime, source: Factorisations, positions: np.ndarray, weights: np.ndarray
    ) -> None:
        self._runtime, self._source, self._steps_done = runtime, source, 0
        self._states = [(*pair, None) for pair in zip(positions, weights, strict=True)]

    def advance(
        self, positions: np.ndarray, log_proposal: np.ndarray, log_uniform: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """From proposals [step, chain]: their log densities, and each chain's draws of x."""
        steps, chains = log_uniform.shape
        # The threads take the tasks in order, so none waits for one that has not begun.
        places = list(np.ndindex(chains, steps))
        states: dict[tuple, Future] = {place: Future() for place in np.ndindex(chains, steps + 1)}
        for chain, state in enumerate(self._states):
            states[chain, 0].set_result(state)

        def take_step(place: tuple[int, ...]) -> tuple[float, np.ndarray]:
            chain, step = place
            onward = states[chain, step + 1]
            try:
                value, factor = self._source.factorise(positions[step, chain])
                held: Any = states[place].result()
                del states[place]
                weight = value - log_proposal[step, chain]
                if accepts(held[1], weight, log_uniform[step, chain]):
                    held = positions[step, chain], weight, factor
                elif held[2] is None:
                    held = *held[:2], self._source.factorise(held[0])[1]
            except BaseException as error:
                onward.set_exception(error)
                raise
            onward.set_result(held)
            return value, self._source.draw(chain, self._steps_done + step, held[0], held[2])

        values, x = zip(*self._runtime.map(take_step, places), strict=True)
        self._states = [states[chain, steps].result() for chain in range(chains)]
        self._steps_done += steps
        by_chain = [np.stack(x[first : first + steps]) for first in range(0, len(x), steps)]
        return np.reshape(values, (chains, steps)).T, by_chain

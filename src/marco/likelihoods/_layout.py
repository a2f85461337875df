"""The rows of a density, by the predictors that each depends on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.symbolic._polynomial import Polynomial, classes, ranks


class RowLayout(NamedTuple):
    """Summands with the same predictors make one row. Each element of η has a slot, and no row has
    two predictors in one slot, so a whole slot can be moved at once."""

    row: np.ndarray  # of each summand
    predictors: np.ndarray  # [slot, row]: places in η, or -1
    slot: np.ndarray  # of each element of η, or -1 if no row has it

    @property
    def is_plain(self) -> bool:
        """Whether row i has predictor i, and no other."""
        return np.array_equal(self.predictors, np.arange(len(self.slot))[None])

    def summed(self, summands: Array) -> Array:
        return sum_by(self.row, self.predictors.shape[1], summands)

    def by_slot(self, values: Array, fill: float = 0.0) -> Array:
        """From a value for each element of η."""
        if self.is_plain:
            return values[None]
        picked = jnp.asarray(values).at[self.predictors.clip(0)].get(mode="promise_in_bounds")
        return jnp.where(self.predictors >= 0, picked, fill)

    def least(self, values: Array) -> Array:
        """For each element of η, the least of its rows' values and 1."""
        if self.is_plain:
            return values
        slots, rows = np.nonzero(self.predictors >= 0)
        return jnp.ones(len(self.slot)).at[self.predictors[slots, rows]].min(values[rows])


def lay_out(reach: Polynomial, size: int) -> RowLayout:
    """`reach` has the predictors of each summand, among `size`. One with none joins any row."""
    summand, predictor = reach.element, reach.variable - 1
    slot = _slots(summand, predictor, size)
    table = np.zeros((slot.max() + 1, reach.size), np.int64)
    table[slot[predictor], summand] = predictor + 1
    # It follows the last that has some, which keeps the rows in order.
    present = reach.counts > 0
    table = table[:, np.maximum.accumulate(np.where(present, np.arange(reach.size), summand[0]))]
    first, row = classes(*table)
    return RowLayout(row, table[:, first] - 1, slot)


def sum_by(label: np.ndarray, count: int, values: Any) -> Array:
    """`segment_sum`, without its scatter where the labels come in equal runs."""
    if np.array_equal(label, np.repeat(np.arange(count), len(label) // count)):
        if len(label) == count:
            return values
        return values.reshape(count, -1) @ np.ones(len(label) // count)
    return jax.ops.segment_sum(values, label, count, mode="promise_in_bounds")


def _slots(summand: np.ndarray, predictor: np.ndarray, size: int) -> np.ndarray:
    """A colouring (Jones and Plassmann, 1993). In each round, the predictors that come first in all
    of their rows take the lowest slot that those rows have free."""
    place = np.zeros(size)
    np.maximum.at(place, predictor, ranks(summand))
    priority = (place + np.random.default_rng(0).permutation(size) / size)[predictor]
    slot, taken = np.full(size, -1), np.zeros(summand.max() + 1, np.int64)
    while len(summand):
        lowest = np.full(len(taken), np.inf)
        np.minimum.at(lowest, summand, priority)
        ready = ~np.isin(predictor, predictor[priority > lowest[summand]])
        used = np.zeros(size, np.int64)
        np.bitwise_or.at(used, predictor[ready], taken[summand[ready]])
        bit = (~used & (used + 1))[predictor[ready]]
        slot[predictor[ready]], taken[summand[ready]] = np.log2(bit), taken[summand[ready]] | bit
        summand, predictor, priority = summand[~ready], predictor[~ready], priority[~ready]
    return slot

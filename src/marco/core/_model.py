"""What the samplers need to know about a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from marco.core._arguments import check_functions

PyTree = Any


class Readout(NamedTuple):
    """How a derived model's draws reach the user. Both maps act on one draw and are traced."""

    # y -> named variables. They stand in the result in place of y.
    marginal: Callable[[PyTree], dict[str, jax.Array]] | None = None
    # (x, y) -> named variables. They stand in the result in place of x.
    conditional: Callable[[PyTree, PyTree], dict[str, jax.Array]] | None = None
    # Gets every kept y as NumPy arrays [draw, ...], and raises if the derivation fails there.
    verify: Callable[[PyTree], None] | None = None


@dataclass(frozen=True)
class Model:
    """A posterior p(x, y) = p(x | y) p(y) whose conditional can be drawn exactly.

    x and y are pytrees of arrays or scalars. y is continuous; x need not be. JAX must be able to
    trace every function.

    Attributes:
        log_marginal: y -> log p(y), up to a constant.
        sample_conditional: (key, y) -> one exact draw of x.
        init: key -> a starting y. Spread the starts out, so that R-hat can see a stuck chain.
        log_joint: (x, y) -> log p(x, y), up to a constant. Only `method="joint"` needs it.
    """

    log_marginal: Callable[[PyTree], Any]
    sample_conditional: Callable[[jax.Array, PyTree], PyTree]
    init: Callable[[jax.Array], PyTree]
    log_joint: Callable[[PyTree, PyTree], Any] | None = None
    _readout: Readout = field(default=Readout(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        names = ["log_marginal", "sample_conditional", "init"]
        names += [] if self.log_joint is None else ["log_joint"]
        check_functions(**{name: getattr(self, name) for name in names})

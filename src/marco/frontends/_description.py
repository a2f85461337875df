"""A model with named sites, in terms of no modelling language. Each front end fills it in."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._model import Axes

Arrays = dict[str, Any]

# NumPyro's stack of handlers and PyTensor's settings are global, so one thread uses them at a time.
LIBRARY_LOCK = threading.RLock()


class LatentSite(NamedTuple):
    """A latent site."""

    shape: tuple[int, ...]  # unconstrained
    family: str
    support: str | None  # None if it is a linear function of its unconstrained value
    discrete: bool
    centre: Any  # where to start it, unconstrained
    spread: Any  # and how far from there, at most
    flat: bool = False  # its own prior is improper
    coupled: int = 1  # how many elements share one dense covariance
    imputes: bool = False  # the language made it, for missing data


class Distribution(NamedTuple):
    """A distribution that may take x through a link. Its arrays broadcast against the data."""

    family: str  # as likelihoods/_families.py knows it
    parameters: Arrays
    weight: Any = 1.0  # the power of each observation's likelihood: zero where it is masked


class Observed(NamedTuple):
    term: str  # its key among the terms
    data: Any
    log_likelihood: jax.Array  # pointwise
    distribution: Distribution | None = None


class Evaluation(NamedTuple):
    """A model at one value of its latent sites."""

    terms: Arrays  # arrays that sum to the log density, keyed by what to call them in an error
    owners: dict[str, str]  # the latent site of each term that belongs to one
    values: Arrays  # of the latent and deterministic sites, each on its own scale
    observed: dict[str, Observed]
    factors: list[str]  # the terms that are no site's density
    parameters: list[Any]  # all that `predict` needs
    # (key, parameters, observed sites or those that impute) -> new data for each
    predict: Callable[[jax.Array, list[Any], tuple[str, ...]], Arrays]
    reference: Mapping[str, Any] = {}  # the library's own version of each term that we rewrote


class View(NamedTuple):
    """Between the sites and the result's variables, where those differ."""

    show: Callable[[Arrays], Arrays]  # of one draw, in JAX
    recover: Callable[[Mapping[str, Any]], Arrays]  # in NumPy, with any axes in front


class Description(NamedTuple):
    language: str
    latent: dict[str, LatentSite]
    other: dict[str, str]  # name -> "observed", "deterministic" or "param"
    evaluate: Callable[[Arrays], Evaluation]  # of every latent site's unconstrained value
    unconstrain: Callable[[Arrays], Arrays]  # every latent site, from its own scale
    axes: Axes
    unnormalised: str = ""  # why a constant might be missing, other than a factor
    arguments: Mapping[str, Any] = {}  # what the user passed to their model
    # The library's own terms, computed outside JAX. Each is asked only if those before it differ.
    references: Sequence[Callable[[Arrays], Arrays]] = ()
    constants: Mapping[str, np.ndarray] = {}  # the data that are not responses
    view: View | None = None
    attrs: Mapping[str, str] = {}  # for the result
    impute: Callable[[jax.Array, Arrays], Arrays] | None = (
        None  # as `Readout.imputed`, of all sites
    )


def read_only(value: Any) -> np.ndarray:
    """A copy that all of a model's results can share."""
    array = np.array(value)
    array.flags.writeable = False
    return array


def term_label(name: str, family: str) -> str:
    return f"site {name!r} ({family})"


def check_counted_once(
    name: str, data: Sequence[int], expected: Sequence[int], used: Any = True
) -> None:
    """Refuse data of one shape under a distribution of another, if broadcasting repeats it.

    One number, as in a soft constraint `obs=0.0`, is meant to. `used` masks the broadcast shape.
    """
    both = np.broadcast_shapes(data, expected)
    if math.prod(data) in (1, math.prod(both)):
        return
    padded = (1,) * (len(both) - len(data)) + tuple(data)
    repeated = tuple(axis for axis, length in enumerate(padded) if length == 1)
    if isinstance(used, np.ndarray) and np.broadcast_to(used, both).sum(repeated).max() <= 1:
        return
    raise ValueError(
        f"The data of site {name!r} have the shape {tuple(data)}, and its distribution has "
        f"{tuple(expected)}. They broadcast to {both}, which counts each observation "
        f"{math.prod(both) // math.prod(data):,} times. Give both one shape: a column often needs "
        "`.ravel()`. If the repeats are meant, make them with `numpy.broadcast_to`."
    )

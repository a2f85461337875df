"""What each trick gains: a whole call with it, beside the same call on the plain path.

A trick stays only while it saves a tenth of some whole call.
"""

import importlib
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp

import marco
from benchmarks import _everyday_models, counts, sparse, speed
from benchmarks._harness import Row, in_fresh_process
from benchmarks._problem import observed
from marco.solvers.sparse.factors import _lapack, _substitution

SUITE = "tricks"
SHORT: dict[str, Any] = {"chains": 2, "draws": 500, "progress": False}


class Trick(NamedTuple):
    name: str  # of the function that has a plain form
    plain: Callable[..., Any]
    data: Callable[[], tuple]
    call: Callable[..., Any]


def _sampling(model: Callable[..., None], **sizes: int) -> Callable[..., Any]:
    return lambda *data: marco.sample(marco.from_numpyro(model, True, *data), **SHORT | sizes)


TRICKS = {
    "SciPy's private kernels, on the local linear trend": Trick(
        "marco.solvers.sparse.factors._substitution._method",
        lambda: _substitution._public,
        sparse.series,
        _sampling(sparse.trend),
    ),
    "LAPACK through ctypes, on the crossed model": Trick(
        "marco.solvers.sparse.factors._lapack._method",
        lambda: _lapack._public,
        sparse.ratings,
        _sampling(sparse.crossed, draws=250),
    ),
    "a thin factor inside the program, on the Poisson AR(1) field": Trick(
        "marco.solvers.sparse._inline.suits",
        lambda system: False,
        tuple,
        _sampling(counts.series, draws=counts.DRAWS),
    ),
    "the logarithm by a series, on the crossed Bernoulli model": Trick(
        "marco.likelihoods._kernels._log1p", jnp.log1p, tuple, _sampling(counts.crossed, draws=1000)
    ),
    "powers by a logarithm, on the censored Weibull model": Trick(
        "marco.tracing._operation.power",
        jnp.power,
        lambda: (_everyday_models.censored(),),
        lambda program: marco.sample(marco.from_numpyro(program), **SHORT | {"draws": 2000}),
    ),
    "claiming pages during compilation, on the paper's image": Trick(
        "marco.runtime._storage.InMemory.claim_pages",
        lambda storage: (),
        lambda: (observed(),),
        lambda data: marco.sample(marco.models.deblurring(data), **speed.SIZES),
    ),
}


def whole_call(title: str, is_plain: bool) -> float:
    trick = TRICKS[title]
    importlib.import_module("arviz")
    data = trick.data()
    with mock.patch(trick.name, trick.plain) if is_plain else nullcontext():
        start = time.perf_counter()
        trick.call(*data)
        return time.perf_counter() - start


def run(repeats: int) -> list[Row]:
    rows = []
    for title in TRICKS:
        pairs = [
            [in_fresh_process(whole_call, title, is_plain)[0] for is_plain in (False, True)]
            for _ in range(repeats)
        ]
        rows += [
            Row(SUITE, title, "whole call", [ours for ours, _ in pairs], "s"),
            Row(SUITE, title, "whole call, plain / with it", [b / a for a, b in pairs], "x", 1.1),
        ]
    return rows

"""The noise's precision λ and the prior's δ: each is fixed, or has a gamma prior.

Given t = log α = log(δ/λ), λ is gamma again. So the chains need to move t alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from marco.core._warnings import warn
from marco.solvers.operators._problem import Problem

NAMES = ("noise_precision", "prior_precision")
# The default is nearly flat in the logarithm, up to a million times the data's own precision.
WEAK_SHAPE, WEAK_RATE = 0.01, 1e-6
SENSITIVE = 0.1  # posterior sds, for a change of the default's rate by a factor of e
FIRST_NOISE = 0.1  # of the data's size. Starting high keeps the first solves easy.
LARGEST_LOG = 680.0  # of a precision or their ratio. The floats end at 709.
LARGEST_MISFIT = 1e14  # times λ. Its rounding is then 0.01 in the log density.
# Of log α, from log ‖B‖². Beyond B's eigenvalues the log density has one mode at most.
FIRST_NODES = np.r_[-1416:-72:16, -72:8, 8:1416:16]


class Gamma(NamedTuple):
    shape: float
    rate: float
    by_default: bool = False

    def of_logarithm(self, value: Any, xp: Any) -> Any:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + self.shape * value - self.rate * xp.exp(value)


Hyperprior = float | Gamma


class Precisions(NamedTuple):
    noise: Hyperprior
    prior: Hyperprior
    freedom: int  # the data, less the flat directions
    guess: tuple[float, float]  # at log λ and log δ
    nodes: np.ndarray  # for a table of log α: they span all that the floats can hold

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return dict(zip(NAMES, self[:2], strict=True))

    @property
    def inferred(self) -> dict[str, Gamma]:
        return {name: gamma for name, gamma in self.hyperpriors.items() if isinstance(gamma, Gamma)}

    def logarithms(self, y: dict[str, Any]) -> list[Any]:
        """log λ and log δ, from a y that holds those which are inferred."""
        return [y[n] if isinstance(v, Gamma) else np.log(v) for n, v in self.hyperpriors.items()]

    def as_y(self, noise: Any, log_ratio: Any) -> dict[str, Any]:
        both = dict(zip(NAMES, (np.log(noise), np.log(noise) + log_ratio), strict=True))
        return {name: both[name] for name in self.inferred}

    def log_density(self, t: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The marginal of t, but for the term −½ log det(I + BBᵀ/α), and a constant."""
        noise, prior = self.noise, self.prior
        if isinstance(noise, Gamma) and isinstance(prior, Gamma):
            shape, rate = self._gamma(t, misfit)
            return prior.shape * t - shape * np.log(rate)
        value = self.noise_given(t, misfit)
        found = self.freedom / 2 * np.log(value) - value * misfit / 2
        y = self.as_y(value, t)
        return found + sum(gamma.of_logarithm(y[name], np) for name, gamma in self.inferred.items())

    def noise_given(self, t: np.ndarray, misfit: np.ndarray, rng: Any = None) -> np.ndarray:
        """A draw of λ, or without `rng` its mean."""
        if not isinstance(self.noise, Gamma):
            return np.full(np.shape(t), self.noise)
        if not isinstance(self.prior, Gamma):
            return self.prior * np.exp(-t)
        shape, rate = self._gamma(t, misfit)
        return (shape if rng is None else rng.standard_gamma(shape, np.shape(t))) / rate

    def _gamma(self, t: np.ndarray, misfit: np.ndarray) -> tuple[float, np.ndarray]:
        noise, prior = self.inferred.values()
        rate = misfit / 2 + noise.rate + prior.rate * np.exp(t)
        return self.freedom / 2 + noise.shape + prior.shape, rate

    def check_computable(self, t: np.ndarray, misfit: np.ndarray) -> None:
        """Refuse a posterior whose mass is at `t`, if double precision cannot describe it there."""
        with np.errstate(all="ignore"):
            noise = self.noise_given(t, misfit)
            _check_range(t, np.log(noise), np.log(noise) + t)
            if self.inferred and (worst := np.max(noise * misfit)) > LARGEST_MISFIT:
                raise ValueError(
                    f"The data lie {np.sqrt(worst):.2g} sds from what the precisions allow, so "
                    "rounding swamps the posterior. Check the units of `noise_precision` and "
                    "`prior_precision`: each is one over a variance."
                )

    def warn_if_sensitive(self, y: dict[str, np.ndarray]) -> None:
        """A posterior mean's derivative by a prior's log rate is a covariance."""
        for name, gamma in self.inferred.items():
            values = y[name]
            if gamma.by_default and len(values) > 1 and values.std():
                shift = np.cov(values, gamma.rate * np.exp(values))[0, 1] / values.std()
                if shift > SENSITIVE:
                    warn(
                        f"The data set no upper limit on `{name}`, so its posterior depends on "
                        f"where the default prior ends, near {1 / gamma.rate:.2g}. Pass `{name}=` "
                        "a value, or a gamma prior (shape, rate) of your own."
                    )


def precisions_for(
    problem: Problem, noise: Hyperprior | None, prior: Hyperprior | None
) -> Precisions:
    """None gives the default prior, which scales with the data and the operator."""
    data = problem.data.values
    # Data too small to square count as zero, unless a default prior needs their scale.
    if (noise is None or prior is None or abs(data).max() > 1) and data.any():
        _check_range(2 * np.log(abs(data).max()))
    total, energy = float(np.sum(problem.project(data) ** 2)), problem.energy()
    if not energy > 0:
        raise ValueError(
            "The observed data depend on no part of x that the prior constrains. Check `forward`, "
            "and which data are NaN or have no weight."
        )
    if total <= 1e-28 * np.sum(data**2):
        if noise is None or prior is None:
            raise ValueError(
                "The data are zero, or wholly explained by the prior's null space, so they give "
                "the default priors no scale. Pass `noise_precision` and `prior_precision`."
            )
        total = problem.count / (noise.shape / noise.rate if isinstance(noise, Gamma) else noise)
    # The precisions at which the noise alone, or x alone, would be as large as the data.
    scales = problem.count / total, energy / total
    _check_range(math.log(energy), math.log(energy) - math.log(total))
    hyperpriors = [
        Gamma(WEAK_SHAPE, WEAK_RATE / scale, True) if given is None else given
        for given, scale in zip((noise, prior), scales, strict=True)
    ]

    def guess(given: Hyperprior, scale: float) -> float:
        """The mean under `given`, after `count` values whose own precision is `scale`."""
        if not isinstance(given, Gamma):
            return math.log(given)
        half = problem.count / 2
        return math.log((given.shape + half) / (given.rate + half / scale))

    guesses = guess(hyperpriors[0], scales[0] / FIRST_NOISE**2), guess(hyperpriors[1], scales[1])
    _check_range(guesses[1] - guesses[0])
    nodes = np.unique((math.log(energy) + FIRST_NODES).clip(-LARGEST_LOG - 20, LARGEST_LOG + 20))
    return Precisions(hyperpriors[0], hyperpriors[1], problem.count, guesses, nodes)


def _check_range(*logarithms: Any) -> None:
    if not all((np.abs(value) < LARGEST_LOG).all() for value in logarithms):
        raise ValueError(
            "The precisions, or their ratio, would lie beyond the range of double precision. "
            "Rescale `data` and `forward` to be nearer 1, and any precisions with them."
        )

"""A sampler that factorises a few hundred times, however long the run is.

Where a factorisation is costly the data are many, and y hardly moves. A polynomial then gives
log p(y), and conjugate gradients draw x. Both are checked at the kept draws, against exact ones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from marco import kernels
from marco.core._keys import Stream
from marco.core._model import Model
from marco.core._variables import as_rows, unflatten
from marco.kernels._density import COSTLY, HostDensity
from marco.kernels._target import Draws, Target
from marco.kernels.modes._search import find_modes
from marco.methods import METHODS
from marco.methods._job import Batches, Job, Refit, Report, Sampler
from marco.methods._marginal import MarginalSampler
from marco.routes._derivation import Derivation
from marco.routes._polynomial import MOST_VALUES, fewest_values, fit_accurately
from marco.runtime._batching import Batched
from marco.solvers import _perturbation
from marco.solvers._perturbation import Centre, Perturbation

TOLERANCE = 0.01  # of the error in log p(y), and of its range over the draws
STATEMENT = (
    f"log p(y) is a polynomial's, to {TOLERANCE}, and x is by conjugate gradients, to "
    f"{_perturbation.TOLERANCE} sd"
)
_ACCURACY = 0.3 * TOLERANCE
_SEARCHED = 1000  # the search for modes is as thorough as that of an exact run of this length
_MOST_SHARE = 0.6  # of an exact run's work: with less to gain, exactness is worth more
_USUAL_FIT = 3  # times the fewest values, with those that fall outside the polynomial's ball
_MOST_FITTED = 0.25  # values for each draw, before the fit is given up
_CHECKED_DRAWS = 16  # beside each coordinate's extremes
_BLOCK_NUMBERS, _MOST_COLUMNS = 2**18, 32  # a block is about as large as the cache


def is_worthwhile(derivation: Derivation, dim: int, total: int) -> bool:
    perturbation = derivation.solver.perturbation and derivation.solver.perturbation()
    if not perturbation or not dim > 0 or fewest_values(dim) > MOST_VALUES:
        return False
    return _USUAL_FIT * fewest_values(dim) + perturbation.share * total < _MOST_SHARE * total


def sampler_for(derivation: Derivation, exact: Callable[[], Model], job: Job) -> Sampler:
    """A kernel that is asked for by name gets the exact marginal."""
    is_open = job.kernel == "auto" and job.method != "joint" and job.runtime.on_cpu
    if is_open and is_worthwhile(derivation, job.dim, job.total):
        return InterpolatedSampler(derivation, exact, job)
    return METHODS[job.method](job)


class InterpolatedSampler:
    """If either part fails in warm-up, it hands its modes on to the exact sampler."""

    def __init__(self, derivation: Derivation, exact: Callable[[], Model], job: Job) -> None:
        assert derivation.solver.perturbation is not None
        self._job, self._exact_model = job, exact
        self._perturbation: Perturbation = derivation.solver.perturbation()
        self._exact = Target(density := job.marginal(), job.runtime, job.starts)
        self._fallback: MarginalSampler | None = None
        density.cost = max(density.cost, COSTLY)
        self._exact.traced.start_compiling()
        self._exact.prior = job.prior()

        def leaves(flat: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(unflatten(job.layout.y, flat))

        def solve(flat: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            factor = derivation.solver.factorise(*leaves(flat))
            mean = factor.draw(jax.numpy.zeros(derivation.solver.live.size))
            return derivation.log_integral(factor), mean + factor.solve(noise)

        batched = partial(Batched, job.runtime)
        atoms = self._perturbation.atoms
        self._atoms = batched(lambda flat: atoms(*leaves(flat)), job.flat_y, key="atoms")
        noise = jax.ShapeDtypeStruct((derivation.size,), np.float64)
        self._solve = batched(solve, job.flat_y, noise, rows=1, key=(density.name, "solve"))
        self._columns = int(np.clip(_BLOCK_NUMBERS // derivation.size, 8, _MOST_COLUMNS))
        if job.layout.x_variables:
            job.x_reader()

    def warm_up(self) -> None:
        job, exact, settings = self._job, self._exact, self._job.settings
        rng = np.random.default_rng([settings.seed, Stream.PILOT, 1])
        with job.runtime.counting("warm-up: searching for modes"):
            short = settings._replace(draws=-(-_SEARCHED // settings.chains))
            (mode, *others), _ = found = find_modes(exact, short, rng)
        centre = polynomial = None
        if mode.settled and not others:
            centre = self._perturbation.centre(
                self._atoms(mode.place(np.eye(job.dim + 1, job.dim, -1))).T
            )
        if centre is not None:
            with job.runtime.counting("warm-up: fitting a polynomial"), np.errstate(all="ignore"):
                most = min(MOST_VALUES, _MOST_FITTED * job.total)
                polynomial = fit_accurately(exact.values, mode, _ACCURACY, most)
        if centre is None or polynomial is None:
            self._fallback = MarginalSampler(job, found)
            return self._fallback.warm_up()
        self._centre: Centre = centre
        density = HostDensity(exact.density.name, job.dim, partial(polynomial.values, exact.values))
        self._target = Target(density, job.runtime, job.starts, modes=found)
        self._tuned = kernels.warm_up("auto", self._target, settings)

    def advance(self, steps: int) -> list[Draws]:
        return (self._fallback or self._tuned).advance(steps)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        if self._fallback:
            return self._fallback.report(y, stats)
        job, (kernel, reason, _, review) = self._job, self._tuned
        value_error, x_error = self._errors(y, stats["lp"])
        attrs = {"tolerance": STATEMENT, "log_marginal_error": value_error, "solve_error": x_error}
        report = Report(kernel, reason, review(y, stats), attrs, self._target)
        if not (value_error < TOLERANCE and x_error < 2 * _perturbation.TOLERANCE):
            return report._replace(refit=Refit(self._exact_model(), "A tolerance was not met."))
        if not job.layout.x_variables:
            return report
        reader = job.x_reader()

        def make(chains: np.ndarray, steps: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
            return reader.make(chains, steps, y, self._draw(chains, steps, y))

        rows = min(self._columns, reader.rows, job.batch_size or self._columns)
        return report._replace(conditional=Batches(rows, make), alternative="another `kernel`")

    def _generator(self, chain: Any, step: Any) -> np.random.Generator:
        place = [self._job.settings.seed, Stream.CONDITIONAL, chain, step]
        return np.random.Generator(np.random.SFC64(place))  # the quickest of NumPy's

    def _draw(self, chains: np.ndarray, steps: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A y too far out for conjugate gradients is factorised, and keeps its noise."""
        atoms = self._atoms.block(y)
        generators = list(map(self._generator, chains, steps))
        x = self._perturbation.draw(self._centre, atoms.T, generators).T.copy()
        for row in np.flatnonzero(np.isnan(x[:, 0])):
            x[row] = self._exact_draw(chains[row], steps[row], y[row], atoms[row])[1]
        return x

    def _exact_draw(
        self, chain: Any, step: Any, y: np.ndarray, atoms: np.ndarray
    ) -> tuple[float, np.ndarray]:
        noise = self._perturbation.precision.noise(atoms[:, None], [self._generator(chain, step)])
        (value,), (x,) = self._solve.block(y[None], noise.T)
        return value, x

    def _errors(self, y: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """The range of the polynomial's error, and the largest of a draw of x in any direction."""
        flat = as_rows(y)
        spread = np.linspace(0, len(flat) - 1, _CHECKED_DRAWS).astype(int)
        chosen = np.unique([*flat.argmin(axis=0), *flat.argmax(axis=0), values.argmin(), *spread])

        def errors(row: int) -> tuple[float, float]:
            chain, step = divmod(row, y.shape[1])
            atoms = self._atoms.block(flat[row : row + 1])
            value, x = self._exact_draw(chain, step, flat[row], atoms[0])
            error = (self._draw(np.array([chain]), np.array([step]), flat[row : row + 1]) - x).T
            square = np.vdot(error, self._perturbation.precision.at(atoms.T)(error))
            return values[chain, step] - value, np.sqrt(abs(square))

        self._job.runtime.finish_compiling()
        with self._job.runtime.phase("conditional"):
            of_values, of_x = np.transpose(self._job.runtime.map(errors, chosen))
        return float(np.ptp(np.append(of_values, 0.0))), float(of_x.max())

"""The numerical checks, before sampling and again at the kept draws.

The trace proves that the density is quadratic in x. It cannot prove that the precision is positive
definite for every y, so that is tested over a range of y well beyond where the chains go.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

import jax
import numpy as np

from marco.core._refusal import Refusal, RefusalError
from marco.core._warnings import warn
from marco.routes._derivation import Derivation
from marco.routes._probe import Probe, measure
from marco.runtime.compiling._programs import start_compiling
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.solvers._interface import Flaw
from marco.symbolic._graph import Shape
from marco.tracing._guarded import MOST_ITERATIONS

_HEALTHY = 1e-7
_TOLERABLE_LOSS = 1e-3  # in the log marginal: a thousandth of an acceptance ratio
_WORK = 2e10  # roughly the floating-point operations that one round of probes may take
_ZERO_SCALE = "If an innovation of a long `scan` or `cumsum` has a scale of zero there, raise it. "
_GIVES_UP = (
    f" A solver such as `odeint` gives NaN after {MOST_ITERATIONS:,} steps of one `while_loop`: "
    "loosen its tolerance, or ask for its solution at more times."
)
_CAUSES = {
    "flat": "nothing in the density constrains {x}. Give it a proper prior, or data",
    "singular": "the density is flat, to within rounding, along a combination of {x}. That comes "
    "of flat priors on collinear predictors or on effects that only appear as differences. Give "
    "one of them a proper prior",
    "negative": "the density grows without bound along {x}. Check the signs of its terms, and "
    "that every precision is positive definite for every value of the other variables",
}


class Checks:
    """Takes values of y as the rows of a matrix, with y's leaves flattened and joined."""

    def __init__(
        self, derivation: Derivation, y_shapes: Sequence[Shape], show: Callable[[list], str]
    ) -> None:
        self._derivation, self._shapes, self._show = derivation, y_shapes, show
        # A probe runs a few dozen times, so compiling it costs more than running it.
        options = supported(UNOPTIMISED | QUICKER_CODEGEN)
        self._noise = np.random.default_rng(0).standard_normal(derivation.solver.live.shape)
        y_like = [jax.ShapeDtypeStruct(shape, np.float64) for shape in y_shapes]
        self._measure = start_compiling(
            partial(measure, derivation), (y_like, self._noise), options
        )
        self._gives_up = _GIVES_UP * derivation.has_solver
        self._affordable = int(np.clip(_WORK // derivation.solver.work, 4, 32))

    def at_starts(self, starts: np.ndarray) -> None:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            starts = np.unique(starts, axis=0) if starts.size else starts[:1]
            near = starts[: self._affordable // 2]
            points = np.concatenate([near, self._around(starts.mean(axis=0), 1.0, (10, 3, 1))])
            health, finite = self._survey(points)
            if not finite.any():
                self._refuse_not_finite(self._probe(points[0]), "at any starting value tried")
            order = np.flatnonzero(finite)[np.argsort(-health[finite], kind="stable")]
            best = self._probe(points[order[0]])
            if best.factor.flaw and all(self._probe(points[i]).factor.flaw for i in order[1:3]):
                self._refuse_improper(best.factor.flaw, None)
            self._check_failures(best, points[finite & (health < _HEALTHY**2)])
            for y in near[finite[: len(near)] & (health[: len(near)] > _HEALTHY**3)][:2]:
                self._check_agreement(self._probe(y))

    def at_draws(self, draws: np.ndarray) -> None:
        """Check the most extreme draws and an even spread of the rest, and then look beyond."""
        with jax.enable_x64(True), np.errstate(all="ignore"):
            draws = draws[np.isfinite(draws).all(axis=1)]
            if not draws.size:
                return
            extremes = np.stack([draws.argmin(axis=0), draws.argmax(axis=0)], axis=1).ravel()
            spread = np.linspace(0, len(draws) - 1, self._affordable // 4).astype(int)
            kept = draws[np.unique([*extremes[: self._affordable], *spread])]
            best = worst = lossiest = self._probe(draws[0])
            for probe in map(self._probe, kept):
                lossiest = max(lossiest, probe, key=lambda one: one.factor.loss)
                worst, _, best = sorted((best, worst, probe), key=lambda one: one.factor.health)
                if probe.factor.health > 0:
                    self._check_agreement(probe)
            if worst.factor.finite and worst.factor.flaw:
                self._refuse_improper(worst.factor.flaw, worst.y)
            if lossiest.factor.finite and lossiest.factor.loss > _TOLERABLE_LOSS:
                warn(
                    f"Rounding may have moved the log marginal by {lossiest.factor.loss:.1g} at "
                    f"{self._at(lossiest.y)}, and draws further out may have been cut off. The "
                    "scales there are too far apart for double precision. Centre and scale the "
                    "predictors, and use priors that keep each scale away from zero."
                )
            # A chain turns back where the conditional is improper, so the draws alone miss it.
            centre = np.median(draws, axis=0)
            beyond = centre + 2 * (draws[extremes[: self._affordable]] - centre)
            self._check_loops(centre + 0.55 * (beyond - centre))
            points = np.concatenate([beyond, self._around(centre, draws.std(axis=0), (10,))])
            health, finite = self._survey(points)
            self._check_failures(best, points[finite & (health < _HEALTHY**2)])

    def _probe(self, y: np.ndarray) -> Probe:
        measured = jax.tree.map(np.asarray, self._measure.result()(self._leaves(y), self._noise))
        return Probe(self._derivation, y, measured)

    def _leaves(self, y: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes], dtype=int)
        return [p.reshape(shape) for p, shape in zip(np.split(y, ends), self._shapes, strict=False)]

    def _around(
        self, centre: np.ndarray, unit: np.ndarray | float, reaches: Sequence[float]
    ) -> np.ndarray:
        count = min(self._affordable // 3, 4 * len(reaches)) if centre.size else 0
        steps = np.random.default_rng(0).uniform(-1, 1, (count, centre.size))
        steps *= np.resize(reaches, count)[:, None] / np.abs(steps).max(1, initial=0)[:, None]
        return centre + unit * np.concatenate([steps, -steps])

    def _survey(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        health, finite = np.zeros(len(points)), np.zeros(len(points), bool)
        for i, probe in enumerate(map(self._probe, points)):
            defined = np.isfinite(probe.terms).all()
            health[i], finite[i] = probe.factor.health, probe.factor.finite and defined
            if defined and not probe.factor.finite:
                zero_scale = _ZERO_SCALE * self._derivation.changes_variables
                raise ValueError(
                    f"Some terms of the density are not finite at {self._at(probe.y)}, though "
                    f"their sum is. {zero_scale}Mask terms with `where` on a condition that is "
                    "free of the latent variables, and not with `isnan` or `nansum`."
                )
        return health, finite

    def _check_loops(self, points: np.ndarray) -> None:
        """The points lie just past the draws, which a loop that is given up would cut off."""
        for probe in map(self._probe, points) if self._gives_up else ():
            if np.isnan(probe.terms).any():
                warn(
                    f"The log density is NaN just beyond the draws, at {self._at(probe.y)}, so "
                    f"they may be cut off there.{self._gives_up}"
                )
                return

    def _check_failures(self, good: Probe, points: np.ndarray) -> None:
        """Refuse if the factorisation fails at one of these points for any cause but rounding."""
        for probe in map(self._probe, points[: self._affordable // 4]):
            flaw = probe.factor.flaw
            if flaw is None:
                continue
            # Rounding error changes completely when y moves a little. A real flaw does not.
            again = self._probe(_nudged(probe.y, 1e-9)).factor.flaw
            if again is None:
                continue
            if flaw.kind == "negative":
                if math.isclose(again.curvature, flaw.curvature, rel_tol=1e-4):
                    self._refuse_improper(flaw, probe.y)
            elif good.factor.health > _HEALTHY and self._fails_abruptly(good.y, probe.y):
                self._refuse_improper(flaw, probe.y)

    def _fails_abruptly(self, good: np.ndarray, bad: np.ndarray) -> bool:
        """Precision lost to rounding or underflow fades between the two, and a flaw jumps."""
        for _ in range(16):
            middle = self._probe((good + bad) / 2)
            if middle.factor.health > _HEALTHY and middle.factor.representable:
                good = middle.y
            else:
                bad = middle.y
        edge = self._probe(bad)
        return (
            edge.factor.finite and edge.factor.health < _HEALTHY**2 and edge.factor.flaw is not None
        )

    def _check_agreement(self, probe: Probe) -> None:
        if not np.isfinite(probe.terms).all():
            self._refuse_not_finite(probe, f"at {self._at(probe.y)}")
        gap = probe.gap
        if not probe.agrees and all(
            math.isclose(self._probe(_nudged(probe.y, step)).gap, gap, rel_tol=0.02)
            for step in (1e-6, -2e-6, 3e-6)
        ):
            raise ValueError(
                f"The derived Gaussian in {', '.join(map(repr, self._derivation.x_shapes))} "
                f"differs from the model's own log density by {gap:.3g} at {self._at(probe.y)}. "
                "Either the density is not quadratic there, or it loses that much to rounding: "
                "write it in terms of differences, as (data - mean)**2, and do not multiply out."
            )

    def _refuse_improper(self, flaw: Flaw, y: np.ndarray | None) -> NoReturn:
        names = [self._derivation.describe(element) for element in flaw.elements[:4]]
        more = f" and {len(flaw.elements) - 4} more" if len(flaw.elements) > 4 else ""
        where = "" if y is None else f" at {self._at(y)}"
        cause = _CAUSES[flaw.kind].format(x=", ".join(names) + more)
        raise RefusalError(Refusal("improper", "", f"The conditional is improper{where}: {cause}."))

    def _refuse_not_finite(self, probe: Probe, where: str) -> NoReturn:
        labels = zip(self._derivation.labels, probe.terms, strict=True)
        culprits = [label for label, term in labels if not np.isfinite(term)]
        raise ValueError(
            f"The log density is not finite {where}; see {', '.join(culprits) or 'its terms'}. "
            "Look for missing data that is not masked, an observation outside its support, or a "
            f"covariance that needs a larger jitter.{self._gives_up}"
        )

    def _at(self, y: np.ndarray) -> str:
        with np.printoptions(precision=4, threshold=8):
            return self._show(self._leaves(y))


def _nudged(y: np.ndarray, step: float) -> np.ndarray:
    return y + step * (1 + np.abs(y) * 1e-3) * np.cos(np.arange(y.size))

"""The convergence and Peskun theorems, evaluated exactly on the grid targets."""

import numpy as np
import pandas as pd

from marco_paper.theory import matrices
from marco_paper.theory.grids import Grid, grids
from marco_paper.theory.markov import Chain, warmth

SCALES = 2 ** np.linspace(-0.5, 4, 10)
ACCURACY = 0.01  # the ε of the mixing times
STEPS = 100


def tables(
    targets: dict[str, Grid], seed: int, samplers: matrices.Samplers = matrices.SAMPLERS
) -> dict[str, pd.DataFrame]:
    """`kernels`, `peskun`, `distances` and `warm_start`, for every target."""
    rows: dict[str, list[dict]] = {"kernels": [], "peskun": [], "distances": [], "warm_start": []}
    rng = np.random.default_rng(seed)
    for name, grid in targets.items():
        for table, found in _target_rows(grid, samplers, rng).items():
            rows[table] += [{"target": name, **row} for row in found]
    return {table: pd.DataFrame(found) for table, found in rows.items()}


def _target_rows(
    grid: Grid, samplers: matrices.Samplers, rng: np.random.Generator
) -> dict[str, list[dict]]:
    kernels, peskun = [], []
    for scale in SCALES:
        chains = {name: Chain(build(grid, scale), grid.joint) for name, build in samplers.items()}
        on_y = Chain(matrices.marginal(grid, scale), grid.marginal)
        kernels += [
            {"scale": scale, "sampler": name, **_properties(grid, chain)}
            for name, chain in chains.items()
        ]
        peskun.append({"scale": scale, **_compare(grid, on_y, chains["marco"], chains["oneblock"])})

    # Each family runs at the scale that suits it best.
    gaps = pd.DataFrame(kernels).pivot(index="scale", columns="sampler", values="right_gap")
    gaps = gaps.fillna(0)
    best = {name: gaps["joint" if name == "joint" else "marco"].idxmax() for name in samplers}
    distances = [
        {"start": start, "sampler": name, "scale": scale, "step": step, "distance": distance}
        for name, scale in best.items()
        for start, law in _starts(grid).items()
        for step, distance in enumerate(
            Chain(samplers[name](grid, scale), grid.joint).distances(law, STEPS)
        )
    ]
    on_y = Chain(matrices.marginal(grid, best["marco"]), grid.marginal)
    distances += [
        {"start": start, "sampler": "marginal", "scale": best["marco"], "step": t, "distance": d}
        for start, law in _starts(grid).items()
        for t, d in enumerate(on_y.distances(grid.project(law), STEPS))
    ]
    return {
        "kernels": kernels,
        "peskun": peskun,
        "distances": distances,
        "warm_start": _warm_starts(grid, rng),
    }


def _starts(grid: Grid) -> dict[str, np.ndarray]:
    """y starts at its most probable value; x is drawn from p(x | y), or is the grid's first x."""
    at_mode = np.eye(len(grid.y))[grid.marginal.argmax()]
    return {"conditional": grid.lift(at_mode), "fixed": np.kron(at_mode, np.eye(len(grid.x))[0])}


def _properties(grid: Grid, chain: Chain) -> dict[str, float]:
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
    gap, start = chain.right_gap(), _starts(grid)["conditional"]
    inflation = max(chain.asymptotic_variance(f) / chain.variance(f) for f in (x, y, x**2, x * y))
    return {
        "invariance_error": chain.invariance_error(),
        "reversibility_error": chain.reversibility_error(),
        "right_gap": gap,
        "x_inflation": chain.asymptotic_variance(x) / chain.variance(x),
        "variance_over_bound": inflation / ((2 - gap) / gap),
        "mixing_time": chain.mixing_time(start, ACCURACY),
        "mixing_time_bound": chain.mixing_time_bound(start, ACCURACY),
    }


def _compare(grid: Grid, on_y: Chain, marco: Chain, oneblock: Chain) -> dict[str, float]:
    start = _starts(grid)["conditional"]
    y_start = grid.project(start)
    y_distances = on_y.distances(y_start, STEPS)

    def factorisation_error(chain: Chain) -> float:
        law, y_law, errors = start, y_start, []
        for _ in range(STEPS):
            law, y_law = law @ chain.kernel, y_law @ on_y.kernel
            errors.append(np.abs(law - grid.lift(y_law)).max())
        return max(errors)

    # f = x − E[x | y] has conditional mean zero, so both variances have a closed form.
    residual = grid.x - (grid.conditional @ grid.x)[:, None]
    spread = grid.marginal * (grid.conditional * residual**2).sum(axis=1)
    rejection = np.diag(on_y.kernel)
    closed_forms = ((marco, spread.sum()), (oneblock, spread @ ((1 + rejection) / (1 - rejection))))

    excess = (marco.kernel - oneblock.kernel)[~np.eye(len(start), dtype=bool)]
    return {
        "acceptance": 1 - grid.marginal @ rejection,
        "factorisation_error": factorisation_error(marco),
        "marco_distance_error": np.abs(marco.distances(start, STEPS) - y_distances).max(),
        "oneblock_distance_error": np.abs(oneblock.distances(start, STEPS) - y_distances).max(),
        "marginal_mixing_time": on_y.mixing_time(y_start, ACCURACY),
        "marco_mixing_time": marco.mixing_time(start, ACCURACY),
        "smallest_excess": excess.min(),
        "largest_excess": excess.max(),
        "gap_ratio": marco.right_gap() / oneblock.right_gap(),
        "gap_formula_error": abs(oneblock.right_gap() - _oneblock_gap(on_y)),
        "largest_variance_ratio": marco.largest_variance_ratio(oneblock),
        "closed_form_error": max(
            abs(chain.asymptotic_variance(residual.ravel()) / predicted - 1)
            for chain, predicted in closed_forms
        ),
    }


def _oneblock_gap(on_y: Chain) -> float:
    """One-block acts as the y-chain on functions of y, and as r(y) on those with E[f | y] = 0."""
    return min(on_y.right_gap(), 1 - np.diag(on_y.kernel).max())


def _warm_starts(grid: Grid, rng: np.random.Generator, count: int = 100) -> list[dict]:
    """Random starts: half draw x from p(x | y), as the lemma assumes, and half do not."""
    rows = []
    for spread in np.linspace(0.1, 2, count):
        tilts = {
            "conditional": np.repeat(rng.lognormal(0, spread, len(grid.y)), len(grid.x)),
            "arbitrary": rng.lognormal(0, spread, grid.joint.size),
        }
        for kind, tilt in tilts.items():
            start = tilt * grid.joint / (tilt @ grid.joint)
            of_y = warmth(grid.project(start), grid.marginal)
            rows.append({"start": kind, "joint": warmth(start, grid.joint), "marginal": of_y})
    return rows


def refinement(factors: tuple[int, ...] = (1, 2, 4, 8, 16)) -> pd.DataFrame:
    """MarCo's right gap over one-block's, at its largest over the scales, as y's grid is refined.

    The joint matrices would be too large, so this uses the formula that `gap_formula_error` checks.
    """
    cells = len(grids()["funnel"].y) - 1
    rows = []
    for factor in factors:
        for name, grid in grids(y_points=cells * factor + 1).items():
            chains = [Chain(matrices.marginal(grid, s * factor), grid.marginal) for s in SCALES]
            ratio = max(chain.right_gap() / _oneblock_gap(chain) for chain in chains)
            rows.append({"target": name, "y_points": len(grid.y), "gap_ratio": ratio})
    return pd.DataFrame(rows)

"""Smoothness L, convexity m and the isoperimetric constant ψ, of a joint and of its marginal."""

import jax
import numpy as np
import pandas as pd

from marco_paper.theory import logcosh
from marco_paper.theory.compiling import quick_jit

DIM, Y_DIM = 32, 2
# Eigenvalues of the joint's precision. Each has condition number 1,000.
SPECTRA = {
    "geometric": np.geomspace(1, 1000, DIM),
    "one_soft": np.r_[1, np.full(DIM - 1, 1000.0)],
    "one_stiff": np.r_[np.ones(DIM - 1), 1000],
}
ROTATIONS = 100


def table(seed: int) -> pd.DataFrame:
    """A row for each target: Gaussians in random bases, one that attains equality, and log cosh."""
    rng = np.random.default_rng(seed)
    rows = []
    for name, spectrum in SPECTRA.items():
        for _ in range(ROTATIONS):
            basis = np.linalg.qr(rng.standard_normal((DIM, DIM)))[0]
            rows.append({"target": name, **gaussian((basis * spectrum) @ basis.T, Y_DIM)})
    # y holds the softest and the stiffest direction, so marginalising gains nothing.
    rows.append(
        {"target": "aligned", **gaussian(np.diag(np.roll(SPECTRA["geometric"], -1)), Y_DIM)}
    )
    rows.append({"target": "logcosh", **_logcosh()})
    return pd.DataFrame(rows)


def gaussian(precision: np.ndarray, y_dim: int) -> dict[str, float]:
    """The constants of N(0, precision⁻¹), whose last `y_dim` coordinates are y."""
    of_y = np.linalg.inv(np.linalg.inv(precision)[-y_dim:, -y_dim:])
    row = _curvatures(precision[None], of_y[None])
    # Half-spaces are extremal for a Gaussian, so the worst cut is across its widest direction.
    return row | {f"{s}_psi": np.sqrt(8 * row[f"{s}_m"] / np.pi) for s in ("joint", "marginal")}


def _logcosh() -> dict[str, float]:
    """Extremes of the Hessians, by automatic differentiation on rays from the mode to the tails."""
    model = logcosh.model()
    log_joint = model.log_joint
    assert log_joint is not None
    angles, radii = np.linspace(0, np.pi, 24, endpoint=False), np.r_[0, np.geomspace(0.1, 40, 24)]
    ys = (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)).reshape(-1, 2)
    x_dim = len(logcosh.COUPLING)
    points = np.concatenate([np.zeros((len(ys), x_dim)), ys], axis=1)

    @quick_jit
    @jax.vmap
    def hessians(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = jax.hessian(lambda z: log_joint(z[:x_dim], z[x_dim:]))(z)
        return -joint, -jax.hessian(model.log_marginal)(z[x_dim:])

    return _curvatures(*(np.asarray(hessian) for hessian in hessians(points)))


def _curvatures(joint: np.ndarray, marginal: np.ndarray) -> dict[str, float]:
    row: dict[str, float] = {}
    for space, hessians in (("joint", joint), ("marginal", marginal)):
        eigenvalues = np.linalg.eigvalsh(hessians)
        row |= {
            f"{space}_dim": hessians.shape[-1],
            f"{space}_L": eigenvalues.max(),
            f"{space}_m": eigenvalues.min(),
        }
    return row

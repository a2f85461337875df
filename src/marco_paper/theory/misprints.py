"""The computations behind the errata that concern formulas: the funnel's and the blur kernel's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import marco
from marco_paper.calibration import simulate
from marco_paper.theory.compiling import quick_jit

SIGMA = 3.0  # with d = 1, the paper's demonstration
BLUR = (1.2, 2.4, 0.35)


def _printed_potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 * (y / SIGMA) ** 2 - 0.5 * y + 0.5 * np.exp(-y) * x**2 - np.log(2 * np.pi * SIGMA)


def _corrected_potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 * (y / SIGMA) ** 2 + 0.5 * y + 0.5 * np.exp(-y) * x**2 + np.log(2 * np.pi * SIGMA)


def potentials() -> pd.DataFrame:
    """The total mass of exp(−V), and the mean and sd of y under it, by quadrature."""
    y, dy = np.linspace(-40, 40, 401, retstep=True)
    u, du = np.linspace(-9, 9, 73, retstep=True)
    width = np.exp(y / 2)  # x = width u, so that the nodes follow the funnel
    rows = []
    for version, potential in (
        ("printed", _printed_potential),
        ("corrected", _corrected_potential),
    ):
        weights = np.exp(-potential(width * u[:, None], y)).sum(axis=0) * width * du * dy
        mean = np.average(y, weights=weights)
        sd = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        rows.append({"version": version, "mass": weights.sum(), "y_mean": mean, "y_sd": sd})
    return pd.DataFrame(rows)


def funnel_hessian() -> pd.DataFrame:
    """The Hessian of the library's funnel, by automatic differentiation, on a lattice of points."""
    model = marco.models.funnel(1, SIGMA)
    log_joint = model.log_joint
    assert log_joint is not None
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(-3.0, 4), np.arange(-6.0, 7)))

    @quick_jit
    @jax.vmap
    def hessians(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = jax.hessian(lambda z: log_joint(z[:1], z[1]))(z)
        return -joint, -jnp.squeeze(jax.hessian(model.log_marginal)(z[1]))

    joint, marginal = (np.asarray(part) for part in hessians(np.stack([x, y], axis=1)))
    smallest, largest = np.linalg.eigvalsh(joint).T
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "smallest": smallest,
            "largest": largest,
            "marginal": marginal,
            "paper_condition": np.maximum(SIGMA**2 * np.exp(-y), np.exp(y) / SIGMA**2),
            "schur": joint[:, 1, 1] - joint[:, 0, 1] ** 2 / joint[:, 0, 0],
            "schur_formula": SIGMA**-2 - 0.5 * np.exp(-y) * x**2,
        }
    )


def blur_kernels(size: int = 33) -> pd.DataFrame:
    """The sum of the paper's true kernel and its sd along each axis, as printed and as run here."""
    s1, s2, rho = BLUR
    point = np.zeros((size, size))
    point[0, 0] = 1
    kernels = {
        "printed": simulate.kernel(np.array([np.log(s1), np.log(s2), np.arctanh(rho)]), size),
        "library": marco.models.blur(point, s1, s2, rho),
    }
    squares = np.fft.fftfreq(size, 1 / size) ** 2
    return pd.DataFrame(
        {
            "version": version,
            "total": kernel.sum(),
            "sd_axis_0": np.sqrt(squares @ kernel.sum(axis=1) / kernel.sum()),
            "sd_axis_1": np.sqrt(squares @ kernel.sum(axis=0) / kernel.sum()),
        }
        for version, kernel in kernels.items()
    )

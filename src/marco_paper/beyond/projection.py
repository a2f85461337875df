"""Parallel-beam tomography of the Shepp–Logan phantom."""

from typing import Any

import numpy as np
from scipy import sparse

ANGLES, NOISE = 30, 0.02  # the noise's sd, over the root mean square of the data
PRIORS = {"noise_precision": (1.0, 1e-4), "prior_precision": (1.0, 1e-4)}  # for every sampler


def projector(side: int) -> Any:
    """Each pixel is shared between the two nearest rays. Rays that miss the image are dropped."""
    across, down = (axis.ravel() - (side - 1) / 2 for axis in np.indices((side, side)))
    angles, width = np.pi * np.arange(ANGLES)[:, None] / ANGLES, 2 * side
    places = np.cos(angles) * across + np.sin(angles) * down + side - 0.5
    first, share = np.divmod(places.round(12), 1)
    rays = (first + width * np.arange(ANGLES)[:, None]).astype(np.int32).ravel()
    pixels = np.tile(np.arange(side**2, dtype=np.int32), 2 * ANGLES)
    entries = np.append(1 - share, share), (np.append(rays, rays + 1), pixels)
    matrix = sparse.csr_array(entries, shape=(ANGLES * width, side**2))
    matrix.eliminate_zeros()
    return matrix[np.diff(matrix.indptr) > 0]


def phantom(side: int) -> np.ndarray:
    from skimage.data import shepp_logan_phantom
    from skimage.transform import resize

    return resize(shepp_logan_phantom(), (side, side), anti_aliasing=True)


def problem(side: int) -> tuple[Any, np.ndarray]:
    """The projector and the data."""
    matrix = projector(side)
    clean = matrix @ phantom(side).ravel()
    noise = np.random.default_rng(0).standard_normal(len(clean))
    return matrix, clean + NOISE * np.sqrt(np.mean(clean**2)) * noise

"""Restore an image whose Gaussian blur is unknown."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import marco
from marco.imaging import _conditional
from marco.imaging._cautions import cautions
from marco.imaging._chains import sample_parameters, summarise
from marco.imaging._colour import decorrelate
from marco.imaging._dither import dither
from marco.imaging._fit import fit
from marco.imaging._parameters import build_prior, check_fixed, is_fixed, name_draws
from marco.imaging._pixels import split_alpha, with_alpha
from marco.imaging._residuals import clipped_share, has_jpeg_blocks, spectral_misfit

_AVERAGED_DRAWS = 48  # the parameters move the image little, so a few give its moments


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """What `marco.deblur` returns.

    Attributes:
        mean: The posterior mean of the sharp image, in the input's shape.
        std: The posterior sd of each of its pixels.
        parameters: For s1, s2, rho, noise_sd and the rest: mean, sd, q025, q975, rhat, ess, fixed.
        posterior: Each parameter's draws [chain, draw].
        converged: Whether every R-hat is at most 1.01 and every ESS at least 400.
        warnings: Reasons for doubt by kind: not_converged, barely_identified, misfit.
    """

    mean: np.ndarray
    std: np.ndarray
    parameters: dict[str, dict[str, Any]]
    posterior: dict[str, np.ndarray]
    converged: bool
    warnings: dict[str, str]
    _draws: Callable[[int], Iterator[np.ndarray]] = field(kw_only=True)

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """`count` posterior draws of the sharp image, each made when it is asked for."""
        _check_whole_number("count", count)
        return self._draws(count)

    def __repr__(self) -> str:
        blur = (f"{name}={self.parameters[name]['mean']:.3g}" for name in ("s1", "s2", "rho"))
        return f"<Restoration {self.mean.shape}, {', '.join(blur)}, warnings={list(self.warnings)}>"


def deblur(
    image: ArrayLike,
    seed: int = 0,
    *,
    s1: float | None = None,
    s2: float | None = None,
    rho: float | None = None,
    noise_sd: float | None = None,
    prior_sd: float | None = None,
    prior_exponent: float | None = None,
    progress: bool | None = None,
) -> Restoration:
    """Infer an image's Gaussian blur and noise, and restore it with error bars.

    Every parameter left as None is inferred. Each reason to doubt the result is also issued
    through `warnings`.

    Args:
        image: [row, column], or [row, column, channel] with 1, 3 (RGB) or 4 (RGBA) channels.
            Integers are scaled to [0, 1] by their type's range. Alpha is passed through.
        seed: The same seed gives the same result.
        s1: The blur's sd along axis 0, in pixels.
        s2: Its sd along axis 1.
        rho: The correlation between the two, which tilts the blur.
        noise_sd: The noise's sd, in the units of the (scaled) image.
        prior_sd: The scale of the scene's spectrum, in the same units.
        prior_exponent: The scene's power falls as frequency ** (-2 * prior_exponent).
        progress: Whether to show progress bars. By default they appear on a terminal.
    """
    _check_whole_number("seed", seed)
    colour, alpha = split_alpha(image)
    shape, clipped = np.shape(image), clipped_share(colour)
    components, basis = decorrelate(colour)
    del colour
    given = {"s1": s1, "s2": s2, "rho": rho, "noise_sd": noise_sd, "prior_sd": prior_sd}
    fixed = check_fixed(given | {"prior_exponent": prior_exponent}, basis.scale)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()

    with _one_blas_thread(), _bar("Fitting", progress) as advance:
        rng = np.random.default_rng([seed, 0])
        jpeg_blocks = has_jpeg_blocks(components[0])
        evidence = components if "noise_sd" in fixed else dither(components, jpeg_blocks, rng)
        fitted = fit(evidence, build_prior(evidence, fixed, basis.scale), rng, advance)
        del evidence
    thetas = sample_parameters(fitted, seed, progress)
    padded = fitted.padded

    with _one_blas_thread(), _bar("Restoring", progress) as advance:
        completed = _conditional.complete(components, fitted.mode.theta, padded)
        averaged = _thin(thetas, _AVERAGED_DRAWS)
        mean, variance = _conditional.moments(completed, averaged, padded, basis.mixing, advance)
        del completed

    def draws(count: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, 1])
        for theta in _thin(thetas, count):
            with _one_blas_thread():
                scene = _conditional.draw(components, theta, padded, rng)
            yield with_alpha(basis.to_channels(scene), alpha).reshape(shape)

    posterior = name_draws(thetas, basis.scale, fixed)
    parameters = {
        name: summarise(values, is_fixed(name, fixed)) for name, values in posterior.items()
    }
    misfit = spectral_misfit(fitted.mode.theta, fitted.data)
    doubts = cautions(parameters, shape, misfit, jpeg_blocks, clipped)
    for kind, message in doubts.items():
        category = marco.ConvergenceWarning if kind == "not_converged" else UserWarning
        warnings.warn(message, category, stacklevel=2)
    std = basis.scale * np.sqrt(variance, dtype=np.float64)
    return Restoration(
        with_alpha(basis.offset + basis.scale * mean.astype(np.float64), alpha).reshape(shape),
        with_alpha(std, None if alpha is None else np.zeros_like(alpha)).reshape(shape),
        parameters,
        posterior,
        "not_converged" not in doubts,
        doubts,
        _draws=draws,
    )


def _thin(thetas: np.ndarray, count: int) -> np.ndarray:
    """`count` draws spread evenly over all chains."""
    pooled = thetas.reshape(-1, thetas.shape[-1])
    return pooled[((np.arange(count) + 0.5) * len(pooled) / max(count, 1)).astype(int)]


def _check_whole_number(name: str, value: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` is a {type(value).__name__}. Pass a whole number.")
    if not 0 <= value < 2**32:
        raise ValueError(f"{name} is {value}. Pass a whole number from 0 to {2**32 - 1}.")


def _one_blas_thread() -> threadpool_limits:
    """The matrices are small and many. On a busy machine, BLAS's threads slow them tenfold."""
    return threadpool_limits(1, "blas")


@contextmanager
def _bar(label: str, shown: bool) -> Iterator[Callable[[float], Any]]:
    """A progress bar, advanced by shares of the whole."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1000, desc=label, bar_format=layout, leave=False, disable=not shown) as bar:
        yield lambda share: bar.update(int(1000 * share))

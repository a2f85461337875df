"""Restore an image whose Gaussian blur is unknown."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from marco.core._arguments import whole
from marco.core._warnings import ConvergenceWarning
from marco.imaging._pixels import split_alpha, with_alpha
from marco.imaging.files import _write
from marco.imaging.files._read import read_image
from marco.imaging.model import _conditional
from marco.imaging.model._cautions import cautions
from marco.imaging.model._colour import decorrelate
from marco.imaging.model._dither import dither
from marco.imaging.model._fit import fit
from marco.imaging.model._mcmc import sample_parameters, summarise
from marco.imaging.model._parameters import build_prior, check_fixed, is_fixed, name_draws
from marco.imaging.model._residuals import clipped_share, has_jpeg_blocks, spectral_misfit
from marco.imaging.model._restoration import Restoration
from marco.imaging.report._wording import printable, summary
from marco.runtime._runtime import one_blas_thread

_AVERAGED_DRAWS = 48  # the parameters move the image little, so a few give its moments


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
    whole("seed", seed, 0, bits=32)
    colour, alpha = split_alpha(image)
    shape, clipped = np.shape(image), clipped_share(colour)
    components, basis = decorrelate(colour)
    del colour
    given = {"s1": s1, "s2": s2, "rho": rho, "noise_sd": noise_sd, "prior_sd": prior_sd}
    fixed = check_fixed(given | {"prior_exponent": prior_exponent}, basis.scale)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()

    with one_blas_thread(), _bar("Fitting", progress) as advance:
        rng = np.random.default_rng([seed, 0])
        jpeg_blocks = has_jpeg_blocks(components[0])
        evidence = components if "noise_sd" in fixed else dither(components, jpeg_blocks, rng)
        fitted = fit(evidence, build_prior(evidence, fixed, basis.scale), rng, advance)
        del evidence
    thetas = sample_parameters(fitted, seed, progress)
    padded = fitted.padded

    with one_blas_thread(), _bar("Restoring", progress) as advance:
        completed = _conditional.complete(components, fitted.mode.theta, padded)
        averaged = _thin(thetas, _AVERAGED_DRAWS)
        mean, variance = _conditional.moments(completed, averaged, padded, basis.mixing, advance)
        del completed

    def draws(count: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, 1])
        for theta in _thin(thetas, count):
            with one_blas_thread():
                scene = _conditional.draw(components, theta, padded, rng)
            yield with_alpha(basis.to_channels(scene), alpha).reshape(shape)

    posterior = name_draws(thetas, basis.scale, fixed)
    parameters = {
        name: summarise(values, is_fixed(name, fixed)) for name, values in posterior.items()
    }
    misfit = spectral_misfit(fitted.mode.theta, fitted.data)
    doubts = cautions(parameters, shape, misfit, jpeg_blocks, clipped)
    for kind, message in doubts.items():
        category = ConvergenceWarning if kind == "not_converged" else UserWarning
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


@contextmanager
def _bar(label: str, shown: bool) -> Iterator[Callable[[float], Any]]:
    """A progress bar, advanced by shares of the whole."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1000, desc=label, bar_format=layout, leave=False, disable=not shown) as bar:
        yield lambda share: bar.update(int(1000 * share))


def deblur_file(source: Path, folder: Path, seed: int, draws: int, **fixed: Any) -> Restoration:
    """The whole way of one image: files, model, report."""
    _write.check_folder(folder, source)
    image, name = read_image(source), printable(source.name)
    # A file can say that its second channel is alpha, which an array cannot.
    grey_and_alpha = image.shape[2:] == (2,)
    result = deblur(image[..., 0] if grey_and_alpha else image, seed, **fixed)

    def like_image(values: np.ndarray, alpha_weight: float = 1.0) -> np.ndarray:
        return np.dstack([values, alpha_weight * image[..., 1]]) if grey_and_alpha else values

    from marco.imaging.report import _display, _page  # matplotlib is slow to import

    mean, display = like_image(result.mean), _display.Display.for_image(image)
    _write.write(
        folder,
        (mean, like_image(result.std, 0.0)),
        map(like_image, result.draws(draws)),
        display.picture(mean),
        _page.render_report(name, image, result, display, seed),
        summary(name, image.shape, result, seed, draws),
    )
    return result

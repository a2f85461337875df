"""One picture's way through the model: mask, choose, fit, sample, restore and check."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from tqdm import tqdm

from marco.imaging._pixels import UnusableImage, check_values, split_alpha, with_alpha
from marco.imaging.model import _defects
from marco.imaging.model._colour import decorrelate
from marco.imaging.model._restoration import Restoration
from marco.imaging.model.checks import _scene
from marco.imaging.model.checks._reliability import excess_detail
from marco.imaging.model.checks._warnings import Measures, find_warnings
from marco.imaging.model.conditional import _moments
from marco.imaging.model.conditional._moments import Observation
from marco.imaging.model.fitting._choice import Choice, choose
from marco.imaging.model.fitting._dither import dither
from marco.imaging.model.fitting._fit import BlurFit, first_patch, fit, patch, pilot
from marco.imaging.model.fitting._mcmc import sample_parameters, summarise
from marco.imaging.model.fitting._noise import unevenness
from marco.imaging.model.fitting._residuals import has_jpeg_blocks, spectral_misfit
from marco.imaging.model.spectral._blurs import Blur
from marco.imaging.model.spectral._parameters import check_fixed, is_fixed, name_draws, to_theta
from marco.imaging.model.spectral._psf import Psf
from marco.imaging.model.spectral._spectrum import FrequencyGrid, split
from marco.runtime._runtime import one_blas_thread

_AVERAGED_DRAWS = 48  # the parameters move the image little, so a few give its moments
_REPATCH_ABOVE = (0.005, 0.1)  # masked shares: past each, the choice is made once more


class Request(NamedTuple):
    seed: int
    fixed: dict[str, Any]  # a value or None for each parameter that the user may fix
    blurs: Sequence[Blur]  # to choose from
    psf: Psf | None  # the one blur, if it was measured
    mask: np.ndarray | None
    find_defects: bool
    progress: bool


def restore(image: np.ndarray, request: Request) -> Restoration:
    """`image` is floats [row, column] or [row, column, channel], where NaN is unobserved."""
    seed, shape = request.seed, image.shape
    colour, alpha = split_alpha(image)
    codes = _unobserved(colour, request)
    seen = codes == 0
    clipped = _defects.find_clipped(colour, seen) | (codes == _defects.code("clipped"))
    components, basis = decorrelate(_defects.fill_nearest(colour, ~seen))
    del colour
    fixed = check_fixed(request.fixed, basis.scale)

    with one_blas_thread(), _bar("Fitting", request.progress) as advance:
        rng = np.random.default_rng([seed, 0])
        jpeg_blocks = has_jpeg_blocks(components[0])
        if not seen.all():
            components = first_patch(components, seen, rng)
        dithered = components
        if "noise_sd" not in fixed:
            dithered = dither(components, jpeg_blocks, request.blurs, rng)
        choice, first = _choose(dithered, seen, request.blurs, to_theta(fixed, basis.scale), rng)
        fitted = fit(dithered, first, rng, advance)
        theta, blur, window = fitted.mode.theta, fitted.marginal.blur, fitted.window
        brightness = FrequencyGrid(window.padded, np.float32).spectra(theta, blur)[0]
        may_vary = "noise_sd" not in fixed and not jpeg_blocks
        uneven = unevenness(dithered[0], brightness, window) if may_vary else None
        del dithered
    thetas = sample_parameters(fitted, seed, request.progress)
    observation = Observation(components, window, blur, uneven)

    with one_blas_thread(), _bar("Restoring", request.progress) as advance:
        completed = _moments.complete(observation, theta, rng, lambda x: advance(x / 2))
        mean, variance = _moments.moments(
            observation,
            completed,
            _thin(thetas, _AVERAGED_DRAWS),
            basis.mixing,
            lambda x: advance(x / 2),
        )
        unreliable = excess_detail(observation, completed, theta) | clipped
        del completed
        measures = Measures(
            spectral_misfit(theta, fitted.marginal),
            jpeg_blocks,
            float(clipped.mean()),
            request.find_defects and _defects.code("clipped") in codes,
            _scene.crispness(components[0], brightness.white),
            _scene.blank_shares(components[0], brightness, window),
            uneven is not None,
            request.psf is not None and _scene.looks_turned(components[0], brightness, window),
        )

    def draws(count: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, 1])
        for theta in _thin(thetas, count):
            with one_blas_thread():
                scene = _moments.draw(observation, theta, rng)
            yield with_alpha(basis.to_channels(scene), alpha).reshape(shape)

    posterior = name_draws(thetas, blur, basis.scale, fixed)
    parameters = {
        name: summarise(values, is_fixed(name, blur, fixed)) for name, values in posterior.items()
    }
    warnings, wrong_blur = find_warnings(parameters, shape, choice, measures)
    unreliable |= wrong_blur  # every error bar rests on the blur
    findings = _findings(choice, codes, uneven, parameters["noise_sd"]["mean"], request.psf)
    std = basis.scale * np.sqrt(variance, dtype=np.float64)
    return Restoration(
        with_alpha(basis.offset + basis.scale * mean.astype(np.float64), alpha).reshape(shape),
        with_alpha(std, None if alpha is None else np.zeros_like(alpha)).reshape(shape),
        parameters,
        posterior,
        "not_converged" not in warnings,
        warnings,
        blur=blur.name,
        kernel=_kernel(fitted) if request.psf is None else request.psf.kernel,
        unreliable=unreliable,
        findings=findings | {"unreliable_share": float(unreliable.mean())},
        _codes=codes,
        _draws=draws,
    )


def _unobserved(colour: np.ndarray, request: Request) -> np.ndarray:
    codes = np.zeros(colour.shape[:2], np.uint8)
    if request.mask is not None:
        codes[request.mask] = _defects.code("given")
    codes[~np.isfinite(colour).all(axis=2)] = _defects.code("missing")
    check_values(colour, codes == 0)
    if not request.find_defects:
        return codes
    found = _defects.find_defects(colour, codes)
    try:
        check_values(colour, found == 0)
    except UnusableImage:  # what was found is all that there is to see
        return codes
    return found


def _choose(
    dithered: np.ndarray,
    seen: np.ndarray,
    blurs: Sequence[Blur],
    held: dict[str, float],
    rng: np.random.Generator,
) -> tuple[Choice, BlurFit]:
    """What fills the holes sways the choice, so large ones are filled again after it."""
    repeats = sum(1 - seen.mean() > share for share in _REPATCH_ABOVE)
    while True:
        choice = choose(dithered[0], blurs, held)
        first = pilot(dithered, seen, choice.best, held)
        if not repeats:
            return choice, first
        dithered[...] = patch(dithered, first.mode.theta, first.marginal.blur, first.window, rng)
        repeats -= 1


def _findings(
    choice: Choice, codes: np.ndarray, uneven: np.ndarray | None, noise_sd: float, psf: Psf | None
) -> dict[str, Any]:
    counts = np.bincount(codes.ravel(), minlength=1 + len(_defects.REASONS))[1:]
    dark, bright = (1, 1) if uneven is None else np.quantile(uneven, [0, 0.995])
    return {
        "comparison": {"log_evidence": choice.log_evidence, "lead_needed": choice.lead_needed},
        "scene": choice.best.scene,
        "noise": {
            "grows_with_signal": uneven is not None,
            "sd_dark": noise_sd * float(np.sqrt(dark)),
            "sd_bright": noise_sd * float(np.sqrt(bright)),
        },
        "masked": {why: int(n) for why, n in zip(_defects.REASONS, counts, strict=True) if n},
        "psf": None if psf is None else psf.description(),
    }


def _kernel(fitted: BlurFit) -> np.ndarray:
    blur, theta = fitted.marginal.blur, fitted.mode.theta
    side = 2 * int(min(np.ceil(blur.reach(split(theta, blur)[0]).max()), 256)) + 3
    transfer = FrequencyGrid((side, side)).spectra(theta, blur)[0].blur
    return fft.fftshift(fft.irfft2(transfer, (side, side)))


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

"""The deblurring experiment again, with an image from the prior in place of the photograph."""

import warnings
from collections.abc import Mapping

import numpy as np

import marco
from marco_paper import runs
from marco_paper.calibration import simulate
from marco_paper.files import PathLike


def recover(
    path: PathLike,
    *,
    seed: int,
    size: int,
    blur: Mapping[str, float],
    noise_sd: float,
    prior_sd: float,
    chains: int,
    warmup: int,
    draws: int,
) -> None:
    """Store the image, and the posterior draws of y given its blurred and noisy copy."""
    rng = np.random.default_rng(seed)
    truth = np.array([np.log(blur["s1"]), np.log(blur["s2"]), np.arctanh(blur["rho"])])
    sharp = simulate.draw_images(rng, 1, size, prior_sd)[0]
    model = marco.models.deblurring(
        simulate.observe(rng, sharp, truth, noise_sd), noise_sd, prior_sd
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", marco.ConvergenceWarning)  # R-hat goes into the table
        result = marco.sample(
            model,
            seed,
            kernel="mala",
            chains=chains,
            warmup=warmup,
            draws=draws,
            conditional=False,
            progress=False,
        )
    y = np.asarray(result.posterior["y"])
    arrays = {"sharp": sharp, "true_y": truth, "y": y, "rhat": marco.diagnose(y).rhat}
    header = {"seed": seed, "size": size, "blur": blur, "noise_sd": noise_sd, "prior_sd": prior_sd}
    runs.save(path, header | {"chains": chains, "warmup": warmup, "draws": draws}, arrays)

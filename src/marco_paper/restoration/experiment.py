"""Restore photographs under the paper's blur, with the paper's model and with `marco.deblur`."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import marco
from marco_paper import runs
from marco_paper.files import PathLike
from marco_paper.pictures import check_picture, read_picture
from marco_paper.restoration.scenes import Scene, coverage, gain

BLUR = {"s1": 1.2, "s2": 2.4, "rho": 0.35}
NOISE_SD = 0.01
RIM = 10  # pixels cropped from each side: four sds of the blur, so nothing left has wrapped around
_IMAGE_DRAWS = 256


class Estimate(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    posterior: dict[str, np.ndarray]  # [chain, draw]


def restore_photographs(path: PathLike, settings: dict[str, Any]) -> None:
    seed, inside = settings["seed"], (slice(RIM, -RIM),) * 2
    rows = []
    arrays: dict[str, np.ndarray] = {}
    for index, image in enumerate(settings["images"]):
        check_picture(image, settings["size"])
        sharp = read_picture(image, settings["size"])
        noise = NOISE_SD * np.random.default_rng([seed, index]).standard_normal(sharp.shape)
        periodic = marco.models.blur(sharp, *BLUR.values()) + noise
        scene = Scene(sharp[inside], periodic[inside])
        whole = _papers_model(periodic, seed)
        estimates = {
            "paper_periodic": whole._replace(mean=whole.mean[inside], std=whole.std[inside]),
            "paper_cropped": _papers_model(scene.observed, seed),
            "improved_cropped": _improved_model(scene.observed, seed),
        }
        arrays |= {f"{index}_truth": scene.truth, f"{index}_observed": scene.observed}
        for fit, estimate in estimates.items():
            rows.append({"image": Path(image).stem, "fit": fit, **_scores(scene, estimate)})
            arrays[f"{index}_{fit}"] = estimate.mean
    header = {"settings": settings, "blur": BLUR, "noise_sd": NOISE_SD, "rim": RIM, "rows": rows}
    runs.save(path, header, arrays)


def _papers_model(observed: np.ndarray, seed: int) -> Estimate:
    model = marco.models.deblurring(observed, noise_sd=NOISE_SD)
    with warnings.catch_warnings(action="ignore"):  # R-hat goes into the table
        y = np.asarray(marco.sample(model, seed, conditional=False, progress=False).posterior["y"])
    pooled = y.reshape(-1, 3)
    chosen = pooled[np.linspace(0, len(pooled) - 1, _IMAGE_DRAWS).astype(int)]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), _IMAGE_DRAWS)
        x = np.asarray(jax.lax.map(lambda pair: model.sample_conditional(*pair), (keys, chosen)))
    posterior = {"s1": np.exp(y[..., 0]), "s2": np.exp(y[..., 1]), "rho": np.tanh(y[..., 2])}
    return Estimate(x.mean(axis=0), x.std(axis=0, ddof=1), posterior)


def _improved_model(observed: np.ndarray, seed: int) -> Estimate:
    with warnings.catch_warnings(action="ignore"):
        result = marco.deblur(observed, seed, progress=False)
    return Estimate(result.mean, result.std, result.posterior)


def _scores(scene: Scene, estimate: Estimate) -> dict[str, float]:
    scores: dict[str, float] = {}
    for name in BLUR:
        draws = estimate.posterior[name]
        scores |= {name: float(draws.mean()), f"{name}_sd": float(draws.std(ddof=1))}
    return scores | {
        "rhat": max(float(marco.diagnose(draws).rhat) for draws in estimate.posterior.values()),
        "gain_db": gain(scene, estimate.mean),
        "coverage": coverage(scene, estimate.mean, estimate.std),
    }

"""`marco.deblur`: accuracy beside scikit-image's filters, and the command's time and memory."""

import contextlib
import functools
import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import restoration

import marco
from benchmarks._harness import Row, in_fresh_process
from marco._cli import main
from marco_paper.restoration.cases import CASES, Case
from marco_paper.restoration.scenes import (
    RADIUS,
    Scene,
    coverage,
    gain,
    kernel,
    observe,
    photograph,
)

SUITE = "restoration"
WRONG_WIDTH = 1.3  # the wrong blur is this much too wide, and has no tilt
SIDE = 512

# Each filter's setting is the one that scores best against the truth, which no user could choose.
FILTERS: dict[str, tuple[Callable[..., np.ndarray], list[float]]] = {
    "Wiener": (
        lambda image, psf, balance: restoration.wiener(image, psf, balance, clip=False),
        [10 ** (power / 2) for power in range(-10, 5)],
    ),
    "Richardson-Lucy": (
        lambda image, psf, steps: restoration.richardson_lucy(image, psf, steps, clip=False),
        [2**power for power in range(8)],
    ),
}


def best_gain(scene: Scene, psf: np.ndarray, name: str) -> float:
    """A filter's gain at its best setting. The borders are continued, or both would ring."""
    restore, settings = FILTERS[name]
    rim = 2 * RADIUS
    channels = np.moveaxis(np.atleast_3d(scene.observed), -1, 0)
    padded = [np.pad(channel, rim, "edge") for channel in channels]

    @functools.cache
    def score(index: int) -> float:
        if not 0 <= index < len(settings):
            return -math.inf
        planes = [restore(plane, psf, settings[index])[rim:-rim, rim:-rim] for plane in padded]
        return gain(scene, np.dstack(planes).reshape(scene.truth.shape))

    index = (len(settings) - 1) // 2
    while (best := max(index, index - 1, index + 1, key=score)) != index:
        index = best
    return score(index)


def accuracy(case: Case) -> list[Row]:
    scene = observe(photograph(case.photograph, case.colour), case)
    height, width = scene.truth.shape[:2]
    label = (
        f"{case.photograph} {width}x{height}{' RGB' if case.colour else ''}, "
        f"blur ({case.s1}, {case.s2}, {case.rho}), noise {case.noise_sd}"
    )
    result = marco.deblur(scene.observed, progress=False)
    errors = {s: result.parameters[s]["mean"] / getattr(case, s) - 1 for s in ("s1", "s2")}
    covered = 100 * coverage(scene, result.mean, result.std)
    rows = [
        *(Row(SUITE, label, f"{s} error", [100 * e], "%", -15, 15) for s, e in errors.items()),
        Row(SUITE, label, "95% intervals cover", [covered], "%", 90, 99),
        Row(SUITE, label, "warnings", [len(result.warnings)], "", ceiling=0),
        Row(SUITE, label, "gain, marco.deblur", [gain(scene, result.mean)], "dB", floor=1.5),
    ]
    blurs = {
        "true": (case.s1, case.s2, case.rho),
        "wrong": (WRONG_WIDTH * case.s1, WRONG_WIDTH * case.s2, 0.0),
    }
    for name in FILTERS:
        for which, blur in blurs.items():
            psf = kernel(*blur, radius=math.ceil(4 * max(blur[:2])))
            value = best_gain(scene, psf, name)
            rows.append(Row(SUITE, label, f"gain, {name}, {which} blur", [value], "dB"))
    return rows


def command(image: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["deblur", str(image), "-o", str(image.with_suffix(""))]):
            raise RuntimeError(f"marco deblur failed on {image.name}")


def blurred_file(folder: Path, side: int) -> Path:
    """The camera picture, mirrored out to `side`, so that every size has the same detail."""
    camera = photograph("camera", colour=False)
    picture = np.pad(camera, (0, side + 2 * RADIUS - len(camera)), "symmetric")
    observed = observe(picture, CASES[0]._replace(size=side)).observed
    Image.fromarray(np.rint(255 * observed).astype(np.uint8)).save(folder / f"{side}.png")
    return folder / f"{side}.png"


def cost(repeats: int) -> list[Row]:
    large_side = round(SIDE * math.sqrt(10))
    with tempfile.TemporaryDirectory() as folder:
        files = [blurred_file(Path(folder), side) for side in (SIDE, large_side)]
        runs = [[in_fresh_process(command, file)[1:] for file in files] for _ in range(repeats)]
    (seconds, peak), (large_seconds, large_peak) = np.transpose(runs, (1, 2, 0))
    small, large = f"command, {SIDE}x{SIDE} grey", "command, ten times the pixels"
    return [
        Row(SUITE, small, "time with start-up", list(seconds), "s", ceiling=60),
        Row(SUITE, small, "peak memory", list(peak / 1e9), "GB", ceiling=1.5),
        Row(SUITE, large, "time ratio", list(large_seconds / seconds), "x", ceiling=15),
        Row(SUITE, large, "memory ratio", list(large_peak / peak), "x", ceiling=15),
    ]


def run(repeats: int) -> list[Row]:
    # The accuracy rows are seeded, so repeating them would add nothing.
    return cost(repeats) + [row for case in CASES for row in accuracy(case)]

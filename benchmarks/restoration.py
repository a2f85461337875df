"""`marco.deblur`: accuracy beside scikit-image's filters, and the command's time and memory."""

import contextlib
import functools
import io
import itertools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from scipy.special import j1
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
BRIGHTEST, FEWEST_PIXELS = 0.02, 30  # a share of the image; fewer pixels give no coverage

# These cases were fixed before the search over families was tuned, which used other pictures.
# (photograph, side, family, size in pixels, angle in degrees or a shake's seed, noise sd)
NAMED = [
    ("camera", 256, "motion", 7, 20, 0.005),
    ("camera", 256, "motion", 21, 115, 0.01),
    ("astronaut", 256, "motion", 9, 90, 0.01),
    ("astronaut", 192, "motion", 17, 45, 0.003),
    ("coffee", 256, "motion", 11, 160, 0.02),
    ("coffee", 192, "motion", 19, 0, 0.005),
    ("chelsea", 240, "motion", 8, 70, 0.005),
    ("chelsea", 240, "motion", 15, 135, 0.01),
    ("coins", 240, "motion", 13, 8, 0.01),
    ("rocket", 256, "motion", 12, 57, 0.005),
    ("camera", 256, "defocus", 2, 0, 0.005),
    ("camera", 192, "defocus", 5, 0, 0.01),
    ("astronaut", 256, "defocus", 2.5, 0, 0.01),
    ("astronaut", 256, "defocus", 6, 0, 0.005),
    ("coffee", 256, "defocus", 3, 0, 0.02),
    ("coffee", 192, "defocus", 4.5, 0, 0.003),
    ("chelsea", 240, "defocus", 3.5, 0, 0.005),
    ("chelsea", 240, "defocus", 5.5, 0, 0.01),
    ("coins", 240, "defocus", 4, 0, 0.01),
    ("rocket", 256, "defocus", 3, 0, 0.005),
]
MEASURED = [
    ("camera", 256, "shake", 13, 1, 0.005),
    ("astronaut", 256, "shake", 19, 2, 0.01),
    ("coffee", 256, "shake", 15, 3, 0.003),
    ("coins", 240, "shake", 23, 4, 0.01),
    ("camera", 256, "airy", 5, 0, 0.01),
    ("chelsea", 240, "airy", 3.5, 0, 0.003),
    ("coffee", 256, "airy", 7, 0, 0.005),
    ("rocket", 256, "airy", 4, 0, 0.005),
    ("astronaut", 256, "defocus", 4, 0, 0.005),
    ("chelsea", 240, "defocus", 6, 0, 0.01),
    ("coins", 240, "defocus", 2.5, 0, 0.005),
    ("rocket", 256, "defocus", 5, 0, 0.003),
]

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


def unmarked(label: str, scene: Scene, result: Any) -> list[Row]:
    """How much is marked unreliable, and how well the intervals cover the rest."""
    truth, mean, std = map(np.atleast_3d, (scene.truth, result.mean, result.std))
    covered, kept = 100 * np.mean(abs(mean - truth) <= 1.96 * std, axis=2), ~result.unreliable
    brightness = truth.mean(axis=2)
    bright = brightness >= np.quantile(brightness, 1 - BRIGHTEST)
    looks_bright = mean.mean(axis=2) >= np.quantile(mean.mean(axis=2), 1 - BRIGHTEST)
    rows = [
        Row(SUITE, label, "marked unreliable", [100 * (1 - kept.mean())], "%", ceiling=50),
        Row(SUITE, label, "marked, brightest pixels", [100 * (1 - kept[bright].mean())], "%"),
    ]
    for name, pixels, floor in (
        ("brightest pixels", bright, None),
        ("marked pixels", ~kept, None),
        ("unmarked pixels", kept, 93),
        ("brightest pixels, unmarked", bright & kept, 85),
        ("brightest restored pixels, unmarked", looks_bright & kept, None),
    ):
        if pixels.sum() >= FEWEST_PIXELS:
            rows.append(Row(SUITE, label, f"covered, {name}", [covered[pixels].mean()], "%", floor))
    return rows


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
        *unmarked(label, scene, result),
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


def drawn_kernel(family: str, size: float, turn: float) -> np.ndarray:
    """Drawn on a finer grid and binned into pixels, so it shares no formula with the model."""
    edges = np.arange(-RADIUS - 0.5, RADIUS + 1)
    if family in ("defocus", "airy"):
        fine = (np.arange(8 * (2 * RADIUS + 1)) + 0.5) / 8 + edges[0]
        radius = np.hypot(fine[:, None], fine) / size
        light = radius <= 1 if family == "defocus" else (j1(3.8317 * radius) / radius) ** 2
        weights = light.reshape(2 * RADIUS + 1, 8, -1, 8).sum(axis=(1, 3))
        return weights / weights.sum()
    time = np.linspace(-0.5, 0.5, 4000)
    path = size * time * np.exp(1j * np.radians(turn))
    if family == "shake":  # a smooth random path, `size` across
        real, imaginary = np.random.default_rng(int(turn)).standard_normal((2, 4))
        orders = np.arange(1, 5)
        path = np.cos(np.pi * np.outer(time + 0.5, orders)) @ ((real + 1j * imaginary) / orders)
        path = (path - path.mean()) * size / max(np.ptp(path.real), np.ptp(path.imag))
    weights = np.histogram2d(path.imag, path.real, [edges, edges])[0]
    return weights / weights.sum()


def under(
    name: str, side: int, family: str, size: float, turn: float, noise: float, colour: bool = False
) -> tuple:
    """(label, kernel, scene): the photograph's centre, blurred with its surroundings, in 8 bits."""
    picture, psf = photograph(name, colour), drawn_kernel(family, size, turn)
    centre = tuple(slice((full - side) // 2, (full + side) // 2) for full in picture.shape[:2])
    blurred = fftconvolve(picture, psf[..., None] if colour else psf, "same", axes=(0, 1))[centre]
    blurred += noise * np.random.default_rng(0).standard_normal(blurred.shape)
    label = f"{name} {side}x{side}{' RGB' * colour}, {family} {size}, noise {noise}"
    return label, psf, Scene(picture[centre], np.rint(255 * np.clip(blurred, 0, 1)) / 255)


def naming() -> list[Row]:
    rows, right = [], 0
    for case in NAMED:
        label, _, scene = under(*case)
        result = marco.deblur(scene.observed, progress=False)
        named, size = result.blur == case[2], "length" if case[2] == "motion" else "radius"
        error = 100 * (result.parameters[size]["mean"] / case[3] - 1) if named else math.nan
        right += abs(error) <= 10
        rows += [
            Row(SUITE, label, f"size error, named {result.blur}", [error], "%"),
            Row(SUITE, label, "gain, marco.deblur", [gain(scene, result.mean)], "dB"),
            Row(
                SUITE,
                label,
                "95% intervals cover",
                [100 * coverage(scene, result.mean, result.std)],
                "%",
            ),
            Row(SUITE, label, "warnings", [len(result.warnings)], ""),
            *unmarked(label, scene, result),
        ]
    share = [100 * right / len(NAMED)]
    return [*rows, Row(SUITE, "motion and defocus", "named and sized within 10%", share, "%", 90)]


def with_psf() -> list[Row]:
    rows, wins, rim = [], 0, 2 * RADIUS
    for case in MEASURED:
        label, psf, scene = under(*case)
        result = marco.deblur(scene.observed, psf=psf, progress=False)
        # Fading to the mean level keeps the wrapped borders from ringing.
        level = scene.observed.mean()
        padded = np.pad(scene.observed, rim, "linear_ramp", end_values=level)
        wiener = restoration.unsupervised_wiener(padded, psf, clip=False, rng=0)[0]
        gains = {
            "marco.deblur": gain(scene, result.mean),
            "Richardson-Lucy": best_gain(scene, psf, "Richardson-Lucy"),
            "unsupervised Wiener": gain(scene, wiener[rim:-rim, rim:-rim]),
        }
        wins += max(gains, key=gains.get) == "marco.deblur"
        covered = 100 * coverage(scene, result.mean, result.std)
        rows += [Row(SUITE, f"--psf, {label}", f"gain, {n}", [x], "dB") for n, x in gains.items()]
        rows.append(Row(SUITE, f"--psf, {label}", "95% intervals cover", [covered], "%", 88, 99))
        rows.append(Row(SUITE, f"--psf, {label}", "warnings", [len(result.warnings)], ""))
        rows += unmarked(f"--psf, {label}", scene, result)
    return [*rows, Row(SUITE, "--psf", "beats both filters", [100 * wins / len(MEASURED)], "%", 75)]


def with_psf_in_colour() -> list[Row]:
    rows = []
    for case in MEASURED:
        if photograph(case[0], colour=True).ndim == 3:
            label, psf, scene = under(*case, colour=True)
            result = marco.deblur(scene.observed, psf=psf, progress=False)
            rows += unmarked(f"--psf, {label}", scene, result)
    return rows


def from_the_prior() -> list[Row]:
    """A scene with the prior's own spectrum has error bars that hold everywhere."""
    k = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
    k[0, 0] = np.inf
    white = np.random.default_rng(1).standard_normal((3, SIDE, SIDE))
    fields = np.moveaxis(np.fft.irfft2(np.fft.rfft2(white) * k**-1.4), 0, -1)
    picture, rows = 0.5 + 0.1 * fields / fields.std(), []
    for colour, given in itertools.product((False, True), repeat=2):
        case = Case("", colour, 256, 1.5, 2.0, 0.2, 0.003)
        scene = observe(picture if colour else picture[..., 0], case)
        psf = kernel(case.s1, case.s2, case.rho) if given else None
        marked = marco.deblur(scene.observed, psf=psf, progress=False).unreliable
        label = f"{'--psf, ' * given}a draw from the prior{' RGB' * colour}"
        rows.append(Row(SUITE, label, "marked unreliable", [100 * marked.mean()], "%", ceiling=2))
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
    rows = cost(repeats) + [row for case in CASES for row in accuracy(case)]
    return rows + naming() + with_psf() + with_psf_in_colour() + from_the_prior()

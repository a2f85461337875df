"""The calibration section's values and figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marco_paper.calibration import simulate, uniformity
from marco_paper.calibration.ranks import QUANTITIES
from marco_paper.runs import Run
from marco_paper.samplers import COLORS, LABELS
from marco_paper.style import new_figure

FALSE_ALARM = 0.01  # for both samplers and all quantities together
ALPHA = FALSE_ALARM / (2 * len(QUANTITIES))
RECOVERED_WITHIN = 3  # posterior standard deviations

_TITLES = {
    "log_s1": r"$\log s_1$",
    "log_s2": r"$\log s_2$",
    "atanh_rho": r"$\mathrm{artanh}\,\rho$",
    "pixel": "a pixel of $x$",
    "image_mean": "mean of $x$",
    "roughness": r"roughness $x^{\top}Lx$",
    "blurred_pixel": "a pixel of $B(y)x$",
    "misfit": r"misfit $\|B(y)x-b\|^2$",
}
_CURVES: dict[str, dict[str, Any]] = {
    "too_wide": {"label": "control: $x$ too wide", "color": "0.25", "ls": ":", "lw": 0.9},
    "wrong_y": {"label": "control: $x$ from another $y$", "color": "0.25", "ls": "--", "lw": 0.7},
    **{name: {"label": LABELS[name], "color": COLORS[name]} for name in ("oneblock", "marco")},
}


def calibration_values(calibration: Run) -> dict[str, Any]:
    levels = calibration.header["kept"] + 1
    curves = {}
    for name, ranks in calibration.arrays.items():
        p_values = [uniformity.p_value(row, levels) for row in ranks]
        curves[name] = {
            "smallest_p": min(p_values),
            "outside": [q for q, p in zip(QUANTITIES, p_values, strict=True) if p <= ALPHA],
        }
    return {
        **calibration.header,
        "false_alarm": FALSE_ALARM,
        "alpha": ALPHA,
        "titles": _TITLES,
        "curves": curves,
    }


def recovery_values(prior_draw: Run, photograph: Run, blur_metrics: pd.DataFrame) -> dict[str, Any]:
    """The posterior of y on the study's photograph and on the image from the prior."""
    truth, y = prior_draw.arrays["true_y"], prior_draw.arrays["y"]
    study = blur_metrics[blur_metrics["sampler"] == "marco"]
    posteriors = {
        "photograph": study[["mean", "sd", "rhat"]].to_numpy().T,
        "prior_draw": (y.mean(axis=(0, 1)), y.std(axis=(0, 1)), prior_draw.arrays["rhat"]),
    }
    powers = [radial_power(run.arrays["sharp"])[1] for run in (photograph, prior_draw)]
    values: dict[str, Any] = {
        "truth": truth,
        "within": RECOVERED_WITHIN,
        "power_ratio": np.median(powers[0] / powers[1]),
    }
    for (name, (mean, sd, rhat)), run in zip(
        posteriors.items(), (photograph, prior_draw), strict=True
    ):
        with np.errstate(divide="ignore"):
            errors = (mean - truth) / sd
        frequency, power = radial_power(run.arrays["sharp"])
        values[name] = {
            "mean": mean,
            "sd": sd,
            "rhat": rhat,
            "errors": errors,
            "largest_error": np.abs(errors).max(),
            "blur": [*np.exp(mean[:2]), np.tanh(mean[2])],
            "slope": np.cov(np.log(frequency), np.log(power))[0, 1] / np.log(frequency).var(ddof=1),
        }
    return values


def radial_power(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cycles per pixel, mean squared Fourier coefficient) on each ring up to Nyquist's."""
    return _ring_means(np.abs(np.fft.fft2(image, norm="ortho")) ** 2)


def _ring_means(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(power)
    cycles = np.fft.fftfreq(size, 1 / size)
    ring, rings = np.rint(np.hypot(cycles[:, None], cycles)), np.arange(1, size // 2 + 1)
    return rings / size, np.array([power[ring == k].mean() for k in rings])


def ranks_figure(calibration: Run) -> Figure:
    """Each rank ECDF less the uniform one, over the simultaneous band."""
    levels, count = calibration.header["kept"] + 1, calibration.header["replicates"]
    uniform = np.linspace(0, 1, levels + 1)

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.r_[0, counts / count, 1] - uniform

    low, high = map(excess, uniformity.band(count, levels, ALPHA))
    figure = new_figure(3.3)
    axes = figure.subplots(2, 4, sharex=True, sharey=True)
    for index, (panel, quantity) in enumerate(zip(axes.flat, QUANTITIES, strict=True)):
        panel.fill_between(uniform, low, high, color="0.88", lw=0, label="simultaneous band")
        for name, style in _CURVES.items():
            counts = uniformity.cumulative_counts(calibration.arrays[name][index], levels)
            panel.plot(uniform, excess(counts), **style)
        limit = 2.2 * high.max()
        panel.set(title=_TITLES[quantity], ylim=(-limit, limit), xticks=[0, 0.5, 1])
    for panel in axes[:, 0]:
        panel.set_ylabel("ECDF $-$ uniform")
    for panel in axes[-1]:
        panel.set_xlabel("fractional rank")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], loc="outside upper center", ncols=5, columnspacing=1)
    return figure


def recovery_figure(prior_draw: Run, photograph: Run, photograph_run: Run) -> Figure:
    """Both images' posteriors of the blur's widths, and their power spectra."""
    figure = new_figure(2.0)
    *pictures, posterior, spectrum = figure.subplots(1, 4, width_ratios=[1, 1, 1.25, 1.25])
    cases = (
        ("photograph", photograph, photograph_run.arrays["y"], "#CC79A7"),
        ("prior draw", prior_draw, prior_draw.arrays["y"], "#56B4E9"),
    )
    for picture, (label, run, y, color) in zip(pictures, cases, strict=True):
        picture.imshow(run.arrays["sharp"])
        picture.set_title(label, color=color, weight="bold")
        picture.set_axis_off()
        widths = np.exp(y.reshape(-1, 3)[:: max(1, y[..., 0].size // 400), :2])
        posterior.plot(*widths.T, ".", color=color, ms=1.5, mew=0)
        spectrum.loglog(*radial_power(run.arrays["sharp"]), color=color)
    truth = tuple(np.exp(prior_draw.arrays["true_y"][:2]))
    posterior.plot(*truth, "k+", ms=7)
    posterior.annotate(
        "truth", truth, (-15, 0), textcoords="offset points", ha="right", va="center"
    )
    posterior.set(title="posterior", xlabel="$s_1$", ylabel="$s_2$")
    prior = simulate.prior_power(len(prior_draw.arrays["sharp"]), prior_draw.header["prior_sd"])
    spectrum.loglog(*_ring_means(prior), "k--", lw=0.7, label="prior")
    spectrum.set(title="power spectrum", xlabel="cycles per pixel")
    spectrum.tick_params(which="minor", labelbottom=False, labelleft=False)
    spectrum.legend(loc="lower left", borderaxespad=0)
    return figure

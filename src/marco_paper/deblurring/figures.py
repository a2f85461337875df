"""The images, and the violins of the pixels' ESS and MCSE."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from marco_paper.runs import Run
from marco_paper.samplers import COLORS, LABELS, RHAT_LIMIT, SAMPLERS
from marco_paper.style import new_figure


def images(data: Run, marco: Run) -> Figure:
    figure = new_figure(1.68)
    *panels, last = figure.subplots(1, 4)
    shown = {
        "Sharp image": data.arrays["sharp"],
        "Observation": data.arrays["observed"],
        "Posterior mean": marco.arrays["x_mean"],
    }
    for axes, (title, image) in zip(panels, shown.items(), strict=True):
        axes.imshow(image, vmin=0, vmax=1)
        axes.set_title(title)
    spread = last.imshow(marco.arrays["x_sd"], cmap="viridis")
    last.set_title("Posterior sd")
    figure.colorbar(spread, cax=last.inset_axes((1.04, 0, 0.05, 1)), ticks=MaxNLocator(4))
    for axes in (*panels, last):
        axes.set_axis_off()
    return figure


def violins(pixels: dict[str, Run]) -> Figure:
    figure = new_figure(2.9)
    ess, mcse = figure.subplots(1, 2)
    _panel(ess, pixels, "x_ess", "Bulk ESS of a pixel", inset=(0.76, 0.1, 0.22, 0.5))
    _panel(mcse, pixels, "x_mcse", "MCSE of a pixel's mean", inset=(0.76, 0.44, 0.22, 0.5))
    header = pixels["marco"].header
    draws = header["chains"] * header["draws"]
    ess.axhline(np.log10(draws), color="0.5", linewidth=0.6, linestyle="--", zorder=0)
    ess.annotate(
        f"{draws:,} draws",
        (0.03, np.log10(draws)),
        xycoords=ess.get_yaxis_transform(),
        xytext=(0, -3),
        textcoords="offset points",
        va="top",
        fontsize=8,
        color="0.35",
    )
    return figure


def _panel(
    axes: Axes,
    pixels: dict[str, Run],
    name: str,
    label: str,
    inset: tuple[float, float, float, float],
) -> None:
    ticks = []
    for position, sampler in enumerate(SAMPLERS):
        found = pixels[sampler].arrays
        _violin(axes, found[name], position, COLORS[sampler])
        ticks.append(LABELS[sampler] + ("" if found["x_rhat"].max() <= RHAT_LIMIT else "$^†$"))
    axes.set_xticks(range(len(SAMPLERS)), ticks)
    axes.set_xlim(-0.55, len(SAMPLERS) - 0.45)
    _label_powers(axes)
    axes.set_ylabel(label)

    zoom = axes.inset_axes(inset)
    _violin(zoom, pixels["marco"].arrays[name], 0, COLORS["marco"])
    _mark(zoom, MaxNLocator(3).tick_values(*10 ** np.array(zoom.get_ylim())))
    zoom.tick_params(labelsize=7)
    zoom.set(xticks=[], facecolor="0.97")
    zoom.set_title(f"{LABELS['marco']}, magnified", fontsize=7, pad=3)
    zoom.spines[:].set(visible=True, color="0.6")


def _label_powers(axes: Axes) -> None:
    """Make an axis of base-10 logarithms read like a logarithmic axis."""
    low, high = axes.get_ylim()
    decades = 10 ** np.arange(np.floor(low), np.ceil(high) + 1)
    _mark(axes, np.outer(decades, [1] if high - low > 2.5 else [1, 2, 5]).ravel())
    _mark(axes, np.outer(decades, np.arange(2, 10)).ravel(), minor=True)


def _mark(axes: Axes, values: Iterable[float], minor: bool = False) -> None:
    low, high = axes.get_ylim()
    shown = [value for value in values if 10**low <= value <= 10**high]
    labels = ["" if minor else f"{value:,g}" for value in shown]
    axes.set_yticks(np.log10(shown), labels, minor=minor)


def _violin(axes: Axes, values: np.ndarray, position: int, color: str) -> None:
    """The density of log10(values), with its median. Stuck pixels have no logarithm."""
    powers = np.log10(values[np.isfinite(values) & (values > 0)])
    if powers.size == 0:
        return
    if np.ptp(powers) > 0:
        parts = axes.violinplot([powers], [position], widths=0.8, showextrema=False, points=200)
        for body in parts["bodies"]:  # type: ignore[attr-defined]
            body.set(facecolor=color, edgecolor=color, alpha=0.65, linewidth=0.6)
    axes.plot(position, np.median(powers), "_", color="black", markersize=7)

"""The second part's figures. Each takes its experiment's rows, averaged over the seeds."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from marco_paper.beyond.cases import CaseRecord
from marco_paper.samplers import COLORS, FAST, RHAT_LIMIT
from marco_paper.style import new_figure

_LOOKS = {
    "spectral": ("MarCo, spectral", COLORS["marco"], "o"),
    "iterative": ("MarCo, iterative", COLORS[FAST], "D"),
    "gibbs": ("Gibbs", COLORS["joint"], "s"),
    "corrected": ("Corrected", COLORS["marco"], "o"),
    "uncorrected": ("Uncorrected", COLORS["joint"], "s"),
    "quadrature": ("MarCo", COLORS["marco"], "o"),
    "laplace": ("Laplace", COLORS[FAST], "D"),
    "nuts_centred": ("NUTS, centred", COLORS["joint"], "s"),
    "nuts_noncentred": ("NUTS, non-centred", COLORS["oneblock"], "^"),
}


def _lines(axes: Any, cells: pd.DataFrame, across: str, up: str, style: str = "-") -> None:
    """A marker is hollow where a run did not converge."""
    for sampler, own in cells.groupby("sampler", sort=False):
        label, color, marker = _LOOKS[str(sampler)]
        look = {"color": color, "marker": marker}
        axes.plot(own[across], own[up], style, label=label if style == "-" else None, **look)
        failed = own[~(own["y_rhat"] <= RHAT_LIMIT)]
        axes.plot(failed[across], failed[up], linestyle="", markerfacecolor="white", **look)


def _at_sizes(axes: Any, sizes: pd.Series, suffix: str = "") -> None:
    axes.set_xscale("log")
    axes.set_xticks(sizes.unique(), [f"{size}{suffix}" for size in sizes.unique()])
    axes.set_xticks([], minor=True)


def tomography(cells: pd.DataFrame, phantom: CaseRecord, run: CaseRecord) -> Figure:
    figure = new_figure(1.9)
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2.1))
    curve, truth = left.subplots(), phantom.arrays["truth"]
    _lines(curve, cells, "side", "y_ess_per_draw")
    _at_sizes(curve, cells["side"], "²")
    curve.set(xlabel="Pixels", ylabel="ESS a draw", ylim=(0, None))
    left.legend(loc="outside upper center", ncols=2, columnspacing=0.8, handletextpad=0.4)
    grey = {"vmin": 0, "vmax": truth.max()}
    pictures = {
        "Phantom": (truth, grey),
        "Posterior mean": (run.arrays["x_mean"], grey),
        "Posterior sd": (run.arrays["x_sd"], {"cmap": "magma"}),
    }
    for axes, (title, (picture, look)) in zip(right.subplots(1, 3), pictures.items(), strict=True):
        shown = axes.imshow(picture.reshape(truth.shape), **look)
        bar = axes.inset_axes((0.1, -0.09, 0.8, 0.05))
        right.colorbar(shown, bar, orientation="horizontal").ax.locator_params(nbins=3)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def inexact(cells: pd.DataFrame) -> Figure:
    figure = new_figure(1.9)
    panels = {
        "solver": ("level", "The solver's relative tolerance"),
        "surrogate": ("log_density_error", r"The surrogate's error in $\log p(y)$, as an sd"),
    }
    for axes, (ingredient, (across, label)) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        own = cells[cells["ingredient"] == ingredient]
        _lines(axes, own, across, "y_bias")
        _lines(axes, own, across, "x_bias", ":")
        axes.set(xscale="log", yscale="log", xlabel=label)
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.axes[0].set_ylabel("Bias, in posterior sds")
    figure.axes[0].legend()
    return figure


def counts(cells: pd.DataFrame) -> Figure:
    figure = new_figure(2.0)
    bias, cost = figure.subplots(1, 2)
    _lines(bias, cells, "observations", "scale_bias")
    figure.legend(loc="outside upper center", ncols=4)
    _lines(cost, cells, "observations", "ess_per_sec")
    bias.axhline(0, color="0.7", linewidth=0.5, zorder=0)
    bias.set_ylabel(r"Bias of $\log\tau$, in sds")
    cost.set(ylabel="Least ESS a second", yscale="log")
    for axes in (bias, cost):
        _at_sizes(axes, cells["observations"])
        axes.set_xlabel("Observations per group")
    return figure

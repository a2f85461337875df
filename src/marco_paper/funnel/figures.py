"""The draws over the funnel's contours, and the scaling study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from marco_paper.funnel.tables import over_seeds
from marco_paper.runs import Run
from marco_paper.samplers import COLORS, LABELS, RHAT_LIMIT, SAMPLERS
from marco_paper.style import TEXT_WIDTH, new_figure

_CHAIN_COLORS = ("#332288", "#DDAA33", "#44AA99", "#CC6677")
_LOG_DENSITY_LEVELS = (-10, -8, -6, -4.5, -3, -1.5)  # below the density at the origin
_BINS = 45


def samples(run: Run) -> Figure:
    """A few chains over the density, with each chain's histograms and the exact marginals."""
    sigma = run.header["settings"]["sigma"]
    y_edges = np.linspace(-3.6 * sigma, 3.6 * sigma, _BINS + 1)
    x_edges = np.linspace(-1, 1, _BINS + 1) * 3 * np.exp(sigma / 2)

    figure = new_figure(2.3, width=TEXT_WIDTH / 3)
    (above, corner), (centre, right) = figure.subplots(
        2, 2, sharex="col", sharey="row", width_ratios=(5, 1), height_ratios=(1, 5)
    )
    figure.get_layout_engine().set(w_pad=0.015, h_pad=0.015, wspace=0, hspace=0)  # type: ignore[union-attr, call-arg]
    for x, y, color in zip(run.arrays["x"], run.arrays["y"], _CHAIN_COLORS, strict=False):
        centre.scatter(x, y, s=0.8, color=color, alpha=0.45, linewidths=0, rasterized=True)
        above.stairs(_density(x, x_edges), x_edges, color=color, linewidth=0.6)
        right.stairs(
            _density(y, y_edges), y_edges, color=color, linewidth=0.6, orientation="horizontal"
        )

    y = np.linspace(y_edges[0], y_edges[-1], 400)
    # At a given y the log-density is quadratic in x, so each contour has a closed form.
    at_zero = -0.5 * (y / sigma) ** 2 - 0.5 * y
    for level in _LOG_DENSITY_LEVELS:
        half_width = np.sqrt(2 * np.exp(y) * np.maximum(at_zero - level, 0))
        half_width[np.roll(half_width, 1) + half_width == 0] = np.nan
        centre.plot(half_width, y, -half_width, y, color="0.25", linewidth=0.3)
    exact = np.exp(-0.5 * (y / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    right.plot(exact, y, color="black", linewidth=0.6, linestyle="--")

    centre.set(xlabel="$x$", ylabel="$y$", xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    centre.yaxis.labelpad = -3
    above.set_title(LABELS[run.header["sampler"]], pad=3)
    for axes in (above, right, corner):
        axes.set_axis_off()
    return figure


def _density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Draws beyond the edges still count toward the total."""
    return np.histogram(values, edges)[0] / (values.size * np.diff(edges))


def scaling(table: pd.DataFrame) -> Figure:
    cells = over_seeds(table)
    sigmas, dims = sorted(table["sigma"].unique()), sorted(table["dim"].unique())
    figure = new_figure(2.4)
    panels = figure.subplots(1, len(sigmas), sharey=True, squeeze=False)[0]
    for axes, sigma in zip(panels, sigmas, strict=True):
        for sampler in SAMPLERS:
            found, color = cells.loc[sigma, sampler], COLORS[sampler]
            faces = np.where(found["rhat"] <= RHAT_LIMIT, color, "white")
            axes.fill_between(
                dims, found["ess_low"], found["ess_high"], color=color, alpha=0.18, linewidth=0
            )
            axes.plot(dims, found["ess"], color=color, label=LABELS[sampler])
            axes.scatter(dims, found["ess"], s=16, c=faces, edgecolors=color, zorder=3)
        axes.set(xscale="log", yscale="log", xlabel="Dimension $d$ of $x$")
        axes.set_title(rf"$\sigma = {sigma:g}$")
        axes.set_xticks(dims, [str(dim) for dim in dims])
        axes.set_xticks([], minor=True)
    panels[0].set_ylabel("Minimum bulk ESS of $x$")
    hollow = Line2D([], [], color="0.3", marker="o", markerfacecolor="white", linestyle="")
    hollow.set_label(rf"$\widehat{{R}} > {RHAT_LIMIT}$ for some seed")
    figure.legend(handles=[*panels[0].get_lines(), hollow], loc="outside upper center", ncols=4)
    return figure

"""The theory section's figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from marco_paper.samplers import COLORS, LABELS, SAMPLERS
from marco_paper.style import new_figure
from marco_paper.theory.store import Tables

TARGETS = {"funnel": "funnel", "gaussian": "correlated Gaussian", "two_modes": "two modes"}
# One-block is drawn wide and under MarCo, so that both show where they coincide.
_LINES: dict[str, dict[str, Any]] = {
    **{name: {"color": COLORS[name], "label": LABELS[name]} for name in SAMPLERS},
    "oneblock": {"color": COLORS["oneblock"], "label": LABELS["oneblock"], "lw": 3, "alpha": 0.6},
    "marginal": {"color": "k", "label": "marginal chain", "ls": "", "marker": ".", "ms": 3},
}
_FLOOR = 1e-4


def distances(tables: Tables) -> Figure:
    """Total variation against the step, for each target and start."""
    figure = new_figure(3.4)
    axes = figure.subplots(2, 3, sharey=True, sharex="col")
    starts = {"conditional": r"from $x\sim p(x\,|\,y)$", "fixed": "from a fixed $x$"}
    for column, (target, title) in zip(axes.T, TARGETS.items(), strict=True):
        of_target = tables["distances"][tables["distances"]["target"] == target]
        marginal = of_target[of_target["sampler"] == "marginal"]
        last = 1.5 * marginal["step"][marginal["distance"] > _FLOOR].max()
        for panel, start in zip(column, starts, strict=True):
            for sampler, line in _LINES.items():
                rows = of_target[(of_target["start"] == start) & (of_target["sampler"] == sampler)]
                panel.semilogy(
                    rows["step"], rows["distance"], markevery=int(last // 20) or 1, **line
                )
            panel.set(xlim=(0, last), ylim=(_FLOOR, 1.3))
        column[0].set_title(title)
        column[1].set_xlabel("step")
    for panel, label in zip(axes[:, 0], starts.values(), strict=True):
        panel.set_ylabel(f"total variation\n{label}")
    _legend(figure, axes[0, 0])
    return figure


def peskun(tables: Tables) -> Figure:
    """The right gap and the asymptotic variance of x against the proposal's scale."""
    figure = new_figure(3.4)
    axes = figure.subplots(2, 3, sharex=True)
    for column, (target, title) in zip(axes.T, TARGETS.items(), strict=True):
        of_target = tables["kernels"][tables["kernels"]["target"] == target]
        for panel, quantity in zip(column, ("right_gap", "x_inflation"), strict=True):
            for sampler in SAMPLERS:
                rows = of_target[of_target["sampler"] == sampler]
                panel.loglog(rows["scale"], rows[quantity], **_LINES[sampler])
            _ticks(panel, [1, 2, 4, 8, 16])
            panel.tick_params(axis="y", which="minor", labelleft=False)
        column[0].set(title=title, ylim=(None, 1))
        column[1].set(xlabel="proposal sd, in cells", ylim=(0.8, None))
    axes[0, 0].set_ylabel("right spectral gap")
    axes[1, 0].set_ylabel("asymptotic variance\nof $x$, over var$\\,x$")
    _legend(figure, axes[0, 0])
    return figure


def gain(tables: Tables) -> Figure:
    """What MarCo gains over one-block: in ESS by acceptance rate, and in gap by the grid's size."""
    figure = new_figure(2.3)
    ess, gap = figure.subplots(1, 2, width_ratios=[1.3, 1])
    rate = np.linspace(0.18, 1, 100)
    ess.plot(rate, (2 - rate) / rate, color="0.5", lw=0.8, label="$(2-a)/a$")
    for kernel, label, marker in (("rwm", "random walk", "o"), ("mala", "MALA", "s")):
        rows = tables["acceptance"][tables["acceptance"]["kernel"] == kernel]
        style = {"color": COLORS["marco"], "mfc": "none", "ms": 6, "mew": 0.8, "elinewidth": 0.8}
        error = 2 * rows["standard_error"]
        ess.errorbar(
            rows["acceptance"],
            rows["measured"],
            error,
            fmt=marker,
            label=f"measured, {label}",
            **style,
        )
    rows = tables["acceptance"]
    ess.plot(rows["acceptance"], rows["predicted"], "k.", ms=3, label=r"$\mathrm{E}[(1+r)/(1-r)]$")
    ess.set(xlabel="acceptance rate $a$", ylabel="ratio of ESS", yscale="log")
    ess.set_yticks([1, 2.5, 5, 10], ["1", "2.5", "5", "10"])
    ess.yaxis.set_minor_locator(NullLocator())
    ess.legend()

    for (target, title), marker in zip(TARGETS.items(), "os^", strict=True):
        rows = tables["refinement"][tables["refinement"]["target"] == target]
        gap.semilogx(
            rows["y_points"],
            rows["gap_ratio"],
            marker=marker,
            color="k",
            mfc="w",
            lw=0.6,
            label=title,
        )
    _ticks(gap, sorted(set(tables["refinement"]["y_points"])))
    gap.set(xlabel="grid points in $y$", ylabel="ratio of right gaps")
    gap.legend()
    return figure


def mixing(tables: Tables) -> Figure:
    """Measured mixing times under their bounds."""
    figure = new_figure(2.2)
    axes = figure.subplots(1, 2, sharey=True)
    sweeps = {"dimension": "dimension of the joint", "condition": r"condition number $\kappa$"}
    for panel, (sweep, label) in zip(axes, sweeps.items(), strict=True):
        of_sweep = tables["mixing"][tables["mixing"]["sweep"] == sweep]
        for sampler in ("joint", "marco"):
            rows, color = of_sweep[of_sweep["sampler"] == sampler], COLORS[sampler]
            name = LABELS[sampler]
            panel.loglog(rows[sweep], rows["measured"], "o-", c=color, label=f"{name}, measured")
            panel.loglog(rows[sweep], rows["bound"], "--", c=color, label=f"{name}, bound")
        _ticks(panel, sorted(set(of_sweep[sweep])))
        panel.set_xlabel(label)
    axes[0].set_ylabel("steps to mix")
    _legend(figure, axes[0])
    return figure


def _ticks(panel: Axes, values: list) -> None:
    panel.set_xticks(values, [f"{value:,}" for value in values])
    panel.xaxis.set_minor_locator(NullLocator())


def _legend(figure: Figure, panel: Axes) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=4)

"""The drawing of one step of each sampler."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from marco_paper.samplers import LABELS
from marco_paper.style import new_figure

Point = tuple[float, float]

# Positions as (y, x): the state, the proposal for y alone, the proposed pair, and MarCo's fresh x.
_START, _Y_STAR, _PAIR, _FRESH = (0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 0.8)
_ACCEPT, _REJECT, _PROPOSE, _INK = "#009E73", "#CC3311", "#EEB422", "0.2"
_STAR: dict[str, Any] = {"marker": "*", "color": _PROPOSE, "markeredgecolor": _INK}
_BOX: dict[str, Any] = {"marker": "s", "markerfacecolor": "none", "markeredgewidth": 1.4}


def schematic() -> Figure:
    figure = new_figure(2.35)
    joint, oneblock, marco = panels = figure.subplots(1, 3)

    _arrow(joint, _START, _PAIR, dashed=True)
    _arrow(oneblock, _START, _Y_STAR, dashed=True)
    _wave(oneblock, _Y_STAR, _PAIR, _INK)
    for axes in (joint, oneblock):
        _mark(
            axes,
            _PAIR,
            r"$(x^{\!*}, y^{\!*})$",
            above=True,
            **_STAR,
            markersize=10,
            markeredgewidth=0.5,
        )
        _mark(axes, _PAIR, **_BOX, color=_ACCEPT, markersize=14)
        _mark(axes, _START, **_BOX, color=_REJECT, markersize=14)
    _mark(oneblock, _Y_STAR, r"$y^{\!*}$", marker="o", color=_INK, markersize=2.5)

    _arrow(marco, _START, _Y_STAR, dashed=True)
    _mark(marco, _Y_STAR, r"$y^{\!*}$", **_STAR, markersize=10, markeredgewidth=0.5)
    for start, end, color, label in (
        (_Y_STAR, _PAIR, _ACCEPT, r"$(x$′$, y^{\!*})$"),
        (_START, _FRESH, _REJECT, "$(x$′$, y)$"),
    ):
        _wave(marco, start, end, color)
        _mark(marco, end, label, above=True, **_BOX, color=color, markersize=14)
        _mark(marco, end, marker="o", color=_INK, markersize=2.5)

    for axes, sampler in zip(panels, ("joint", "oneblock", "marco"), strict=True):
        _mark(axes, _START, "$(x, y)$", marker="o", color="0.5", markersize=7)
        axes.set(xlim=(-0.35, 1.35), ylim=(-0.38, 1.35), xticks=[], yticks=[])
        axes.set(title=LABELS[sampler], xlabel="$y$", ylabel="$x$")
    legend = [
        Line2D([], [], color=_INK, linestyle="--", linewidth=1, label="proposal"),
        Line2D(
            [],
            [],
            color=_INK,
            marker=r"$\sim$",
            markersize=14,
            markeredgewidth=0,
            linestyle="",
            label="draw from $p(x \\mid y)$",
        ),
        Line2D(
            [],
            [],
            **_STAR,
            markersize=9,
            markeredgewidth=0.5,
            linestyle="",
            label="accept or reject",
        ),
        Line2D([], [], **_BOX, color=_ACCEPT, markersize=8, linestyle="", label="next if accepted"),
        Line2D([], [], **_BOX, color=_REJECT, markersize=8, linestyle="", label="next if rejected"),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=5, handletextpad=0.4)
    return figure


def _mark(axes: Axes, point: Point, label: str = "", above: bool = False, **style: Any) -> None:
    axes.plot(*point, zorder=3, **style)
    offset = (0, 15 if above else -16)
    axes.annotate(label, point, offset, textcoords="offset points", ha="center", va="center")


def _arrow(axes: Axes, start: Point, end: Point, dashed: bool = False, color: str = _INK) -> None:
    direction = np.subtract(end, start) / np.hypot(*np.subtract(end, start))
    tip = end - 0.12 * direction
    if dashed:
        shaft = np.array([start + 0.12 * direction, tip - 0.06 * direction])
        axes.plot(*shaft.T, color=color, linestyle="--", linewidth=1)
    head = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
    axes.annotate("", tuple(tip), tuple(tip - 0.1 * direction), arrowprops=head)


def _wave(axes: Axes, start: Point, end: Point, color: str) -> None:
    """A wavy arrow straight up."""
    height = np.linspace(start[1] + 0.09, end[1] - 0.21, 200)
    turns = round((height[-1] - height[0]) / 0.16)
    sway = 0.03 * np.sin(np.linspace(0, 2 * np.pi * turns, height.size))
    axes.plot(start[0] + sway, height, color=color, linewidth=1)
    _arrow(axes, start, end, color=color)

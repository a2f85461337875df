"""The verdicts at a glance: a line for each claim, and a mark for each of its replicates."""

import textwrap
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from marco_paper.claims.verdicts import EXCEEDED, HARDWARE, NOT_TESTED, REPRODUCED
from marco_paper.style import new_figure

_GROUPS = {
    "theory": "Theory",
    "deblurring": "Deblurring",
    "funnel": "The funnel in two dimensions",
    "scaling": "The funnel's scaling study",
    "beyond": "Our own claims, about the second part",
}
_LOOKS = {
    "held": ("o", "#009E73"),
    "exceeded": ("^", "#0072B2"),
    "hardware": ("D", "#E69F00"),
    "missed": ("X", "#D55E00"),
    "not tested": ("s", "0.7"),
}
_LINE = 0.138  # inches
_LONGEST_CLAIM = 88  # letters
_VERDICT, _FIRST_MARK, _MARKS_WIDTH, _WIDEST_STEP = 0.715, 0.77, 0.15, 0.02


def _kind(verdict: str, outcome: str) -> str:
    if verdict == HARDWARE:
        return "hardware"
    if outcome == NOT_TESTED:
        return "not tested"
    return "held" if verdict == REPRODUCED else "exceeded" if outcome == EXCEEDED else "missed"


def _look(kind: str, size: float, hollow: bool = False) -> dict[str, Any]:
    marker, color = _LOOKS[kind]
    face = "white" if hollow else color
    return {"marker": marker, "color": color, "mfc": face, "ms": size, "mew": 0.6, "ls": ""}


def verdicts_figure(rows: list[dict[str, Any]]) -> Figure:
    groups = {name: [row for row in rows if row["experiment"] == name] for name in _GROUPS}
    groups = {name: own for name, own in groups.items() if own}
    lines = len(rows) + 1.3 * len(groups)
    figure = new_figure(_LINE * lines + 0.4)
    axes, place = figure.subplots(), 0.0
    axes.set(xlim=(0, 1), ylim=(lines - 0.6, -0.7))
    axes.set_axis_off()
    text: dict[str, Any] = {"va": "center", "fontsize": 7.8}
    axes.text(_VERDICT, 0, "Verdict", ha="center", weight="bold", **text)
    axes.text(_FIRST_MARK - 0.005, 0, "Replicates", weight="bold", **text)
    axes.text(1, 0, "Held", ha="right", weight="bold", **text)
    for name, own in groups.items():
        axes.text(0, place, _GROUPS[name], weight="bold", **text)
        for number, row in enumerate(own, 1):
            if number % 2:
                axes.axhspan(place + number - 0.5, place + number + 0.5, color="0.955", lw=0)
            _line(axes, place + number, row, text)
        place += len(own) + 1.3
    handles = [Line2D([], [], label=kind, **_look(kind, 4.5)) for kind in _LOOKS]
    handles.append(Line2D([], [], label="small replicate", **_look("held", 4.5, hollow=True)))
    figure.legend(handles=handles, loc="outside lower center", ncols=6, handletextpad=0.1)
    return figure


def _line(axes: Any, place: float, row: dict[str, Any], text: dict[str, Any]) -> None:
    claim = row["claim"].replace("R-hat", r"$\widehat{R}$")
    axes.text(0.012, place, textwrap.shorten(claim, _LONGEST_CLAIM, placeholder=" …"), **text)
    axes.plot(_VERDICT, place, **_look(_kind(row["verdict"], row["outcome"]), 5))
    if not (trials := row["trials"]):
        return
    step = min(_WIDEST_STEP, _MARKS_WIDTH / len(trials))
    for number, trial in enumerate(trials):
        kind = _kind(trial.judgement.verdict, trial.judgement.outcome)
        look = _look(kind, min(3.8, 1 + 200 * step), trial.replicate.small)
        axes.plot(_FIRST_MARK + number * step, place, **look)
    mark = "* " if row["differs_between"] else ""
    axes.text(1, place, f"{mark}{row['held']} of {len(trials)}", ha="right", **text)

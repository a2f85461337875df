"""The look of every figure."""

from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from marco_paper.files import PathLike, atomic

TEXT_WIDTH = 6.3  # inches: figures are drawn at the size at which they are printed

_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9.5,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "image.cmap": "gray",
    "image.interpolation": "none",
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
}


def new_figure(height: float, width: float = TEXT_WIDTH) -> Figure:
    """An empty figure in the manuscript's style. Sizes are in inches."""
    mpl.rcParams.update(_STYLE)
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a PDF whose bytes depend on the figure alone, not on the date."""
    with atomic(path) as partial:
        figure.savefig(partial, metadata={"CreationDate": None})

"""The report's plots. Each is small, so that they can wrap on a narrow screen."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from marco.imaging.model._defects import REASONS
from marco.imaging.report._wording import MASKED_AS

_INK, _UNRELIABLE_COLOUR = "#1f5f99", "#d4003c70"
_MASK_COLOURS = ("#0044cc", "#008a4b", "#d45500", "#8a1fb8", "#e0001b", "#c99700")


def sd_map(std: np.ndarray) -> Figure:
    """`std` is [row, column, channel]; the channels' root mean square is shown."""
    step = 1 + max(std.shape[:2]) // 1024
    values = np.sqrt(np.mean(std[::step, ::step] ** 2, axis=2))
    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    axes = figure.subplots()
    extent = (0, std.shape[1], std.shape[0], 0)
    # The borders would take up the whole scale.
    inner = values[tuple(slice(side // 10, side - side // 10) for side in values.shape)]
    top = max(inner.max(), 1.002 * values.min())
    shown = axes.imshow(values, cmap="viridis", extent=extent, vmax=top)
    axes.set(xlabel="column", ylabel="row")
    figure.colorbar(shown, label="posterior sd", extend="max")
    return figure


def mask_map(codes: np.ndarray, backdrop: np.ndarray) -> Figure:
    """The unobserved pixels, by their reason."""
    keys = {MASKED_AS[why]: colour for why, colour in zip(REASONS, _MASK_COLOURS, strict=True)}
    # A lone pixel must be large enough to see.
    return _overlay(ndimage.maximum_filter(codes, 3 * _stride(codes)), keys, backdrop)


def unreliable_map(unreliable: np.ndarray, backdrop: np.ndarray) -> Figure:
    marks = ndimage.maximum_filter(unreliable.astype(np.uint8), _stride(unreliable))
    return _overlay(marks, {"error bars not to be trusted": _UNRELIABLE_COLOUR}, backdrop)


def _stride(image: np.ndarray) -> int:
    return 1 + max(image.shape) // 400


def _overlay(codes: np.ndarray, keys: dict[str, str], backdrop: np.ndarray) -> Figure:
    """Code n in the nth colour of `keys`, over a faint copy of the 8-bit image."""
    step = _stride(codes)
    figure = Figure(figsize=(4.6, 4.2), layout="constrained")
    axes = figure.subplots()
    options: dict = {"extent": (0, codes.shape[1], codes.shape[0], 0), "interpolation": "nearest"}
    axes.imshow(backdrop[::step, ::step], cmap="gray", vmin=-300, vmax=280, **options)
    colours = ListedColormap(["#00000000", *keys.values()])
    axes.imshow(codes[::step, ::step], cmap=colours, vmin=-0.5, vmax=len(keys) + 0.5, **options)
    axes.set(xlabel="column", ylabel="row")
    axes.spines[:].set_position(("outward", 3))  # they would hide a thin frame
    shown = [
        Patch(color=colour, label=label)
        for code, (label, colour) in enumerate(keys.items(), 1)
        if code in codes
    ]
    figure.legend(handles=shown, loc="outside lower center", ncols=2, frameon=False)
    return figure


def blur_kernel(kernel: np.ndarray) -> Figure:
    top, left = (-(side // 2) - 0.5 for side in kernel.shape)
    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    axes = figure.subplots()
    extent = (left, left + kernel.shape[1], top + kernel.shape[0], top)
    shown = axes.imshow(kernel, cmap="magma", vmin=0, extent=extent)
    axes.set(xlabel="pixels to the right", ylabel="pixels down")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(7, integer=True))
    figure.colorbar(shown, label="share of a point's light")
    return figure


def posterior_and_trace(name: str, draws: np.ndarray) -> Figure:
    """Each chain's draws in order, and beside them the histogram of all."""
    figure = Figure(figsize=(4.6, 2.0), layout="constrained")
    trace, histogram = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    trace.plot(draws.T, linewidth=0.4, alpha=0.7)
    trace.set(xlabel="draw", ylabel=name, xlim=(0, draws.shape[1]))
    trace.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 5))
    counts, edges = np.histogram(draws, 30)
    histogram.stairs(counts, edges, orientation="horizontal", fill=True, color=_INK)
    histogram.set(xlabel="posterior", xticks=[])
    for axes in (trace, histogram):
        axes.spines[["top", "right"]].set_visible(False)
    return figure

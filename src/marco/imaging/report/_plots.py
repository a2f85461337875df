"""The report's plots. Each is small, so that they can wrap on a narrow screen."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_INK = "#1f5f99"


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


def blur_kernel(covariance: np.ndarray) -> Figure:
    reach = int(np.ceil(3.5 * np.sqrt(covariance.diagonal().max()))) + 1
    offsets = np.moveaxis(np.indices((2 * reach + 1,) * 2) - reach, 0, -1)
    kernel = np.exp(-0.5 * np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1))
    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    axes = figure.subplots()
    edge = reach + 0.5
    shown = axes.imshow(kernel / kernel.sum(), cmap="magma", extent=(-edge, edge, edge, -edge))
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

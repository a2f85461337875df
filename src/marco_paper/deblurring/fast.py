"""The library's own choice of kernel, beside the paper's MALA on the same posterior."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from marco_paper import runs
from marco_paper.deblurring.tables import parameter_rows
from marco_paper.files import PathLike, write_csv, write_json
from marco_paper.runs import Run
from marco_paper.samplers import COLORS, FAST
from marco_paper.style import new_figure, save_figure
from marco_paper.timings import reliability, retimed

_SYMBOLS = (r"$\log s_1$", r"$\log s_2$", r"$\mathrm{artanh}\,\rho$")
_LAGS = 30


def write_comparison(data_path: PathLike, run_paths: Iterable[PathLike], to: Any) -> None:
    """Write the files `to.table`, `to.figure` and `to.section`."""
    true_y, given = runs.load(data_path).arrays["true_y"], runs.load_by_sampler(run_paths)
    chains = {name: retimed(given[name], given) for name in ("marco", FAST)}
    mala, auto = (parameter_rows(chains[name], true_y) for name in ("marco", FAST))
    for ours, theirs in zip(auto, mala, strict=True):
        error = np.hypot(ours["mcse"], theirs["mcse"])
        ours["mean_difference_in_mcse"] = (ours["mean"] - theirs["mean"]) / error
        theirs["mean_difference_in_mcse"] = 0.0
    write_csv(
        to.table,
        [row | {"kernel": chains[row["sampler"]].header["kernel"]} for row in (*mala, *auto)],
    )
    section = {
        "mala": _values(chains["marco"], mala),
        "auto": _values(chains[FAST], auto),
    }
    write_json(to.section, section)
    save_figure(to.figure, _figure(chains))


def _values(run: Run, parameters: list[dict[str, Any]]) -> dict[str, Any]:
    return {**run.header, **reliability(run.header), "parameters": parameters}


def _figure(chains: dict[str, Run]) -> Figure:
    figure = new_figure(3.3)
    densities, memories = figure.subplots(2, 3)
    for i, symbol in enumerate(_SYMBOLS):
        both = np.concatenate([run.arrays["y"][..., i] for run in chains.values()])
        edges = np.histogram_bin_edges(both, 40)
        for name, run in chains.items():
            draws = run.arrays["y"][..., i]
            label = f"auto: {run.header['kernel']}" if name == FAST else "MALA"
            density = np.histogram(draws, edges, density=True)[0]
            densities[i].stairs(density, edges, color=COLORS[name], linewidth=1)
            memories[i].plot(_autocorrelation(draws), color=COLORS[name], label=label)
        densities[i].set(xlabel=symbol, yticks=[])
        densities[i].locator_params("x", nbins=4)
        memories[i].axhline(0, color="0.7", linewidth=0.5, zorder=0)
        memories[i].set(xlabel="Lag", ylim=(-0.1, 1.02))
    densities[0].set_ylabel("Density")
    memories[0].set_ylabel("Autocorrelation")
    memories[0].legend()
    return figure


def _autocorrelation(draws: np.ndarray) -> np.ndarray:
    """At each lag, pooled over the chains of draws[chain, draw]."""
    centred, length = draws - draws.mean(), draws.shape[1]
    lags = range(min(_LAGS + 1, length))
    covariance = np.array([np.mean(centred[:, k:] * centred[:, : length - k]) for k in lags])
    return covariance / covariance[0]

"""The README's plot: each model's gain over its best peer, for the whole call."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_BOTH = "ESS/s of the whole call, over"  # NumPyro and nutpie
_NUTS = "ESS per second of the whole call, MarCo / NUTS"
# The label -> how its row's suite, case and measure begin.
ROWS = {
    "Eight schools": ("own_models", "eight schools", _BOTH),
    "Mixed model, 1,000 groups": ("own_models", "mixed", _BOTH),
    "Gaussian process, 40 points": ("own_models", "Gaussian process", _BOTH),
    "Gaussian process, 1,000 points": ("waiting", "latent Gaussian process, 1,000", _NUTS),
    "Local linear trend, 10,000 steps": ("sparse", "local linear", _NUTS),
    "Intrinsic CAR, 100 × 100": ("sparse", "intrinsic", _NUTS),
    "Crossed effects, 73,421 rows": ("sparse", "crossed", _NUTS),
    "Logistic, 1,000 groups": ("counts", "Bernoulli, 1,000", _NUTS),
    "Logistic, crossed": ("counts", "Bernoulli, crossed", _NUTS),
    "Poisson, AR(1) field": ("counts", "Poisson, AR", _NUTS),
    "Poisson, BYM map": ("counts", "Poisson, BYM", _NUTS),
    "25 everyday models: the median": ("everyday", "all models", "the median"),
    "25 everyday models: the worst": ("everyday", "all models", "the worst"),
    "Tomography, 64², against Gibbs": ("operators", "64², spectral", "ESS a second / CUQIpy"),
}


def plot(table: pd.DataFrame, path: Path) -> None:
    """Nothing, if the table has none of the rows."""
    gains, failed = {}, {}
    for label, (suite, case, measure) in ROWS.items():
        own = table[
            (table["suite"] == suite) & table["case"].str.lower().str.startswith(case.lower())
        ]
        if len(found := own[own["measure"].str.startswith(measure)]):
            gains[label] = found["median"].min()
            rhats = own[own["measure"].str.match("NUTS.*R-hat")]
            excess = rhats["median"] - ~rhats["measure"].str.endswith("− 1")
            failed[label] = len(excess) > 0 and excess.min() > 0.05
    if not gains:
        return
    figure = Figure(figsize=(7.5, 0.75 + 0.24 * len(gains)), layout="constrained")
    axes, colors = figure.subplots(), ["#F0C5A3" if failed[name] else "#D55E00" for name in gains]
    bars = axes.barh(list(gains), [gain - 1 for gain in gains.values()], 0.65, 1, color=colors)
    if any(failed.values()):
        pale = bars[list(failed.values()).index(True)]
        axes.legend([pale], ["NUTS did not converge"], loc="upper right", frameon=False)
    for bar, gain in zip(bars, gains.values(), strict=True):
        text = f" {float(f'{gain:.2g}'):,g}×"
        axes.text(max(gain, 1), bar.get_center()[1], text, va="center", fontsize=9)
    axes.set(xscale="log", xlim=(min(1, *gains.values()), 3 * max(gains.values())))
    axes.set_xlabel("Effective samples a second of the whole call, over the best NUTS")
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)

"""The examples of a long series and of a map find what their data was simulated from."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.whole, pytest.mark.filterwarnings("error::marco.ConvergenceWarning")]


@pytest.mark.parametrize(("name", "site"), [("trend", "level"), ("survey_map", "value")])
def test_the_bands_hold_the_truth(name, site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    posterior, truth = found["result"].posterior, found["truth"]
    assert posterior.attrs["solver"] == "sparse"
    low, high = np.quantile(posterior[site].values, [0.05, 0.95], axis=(0, 1))
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert np.median(high - low) < 2 * truth.std()
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000

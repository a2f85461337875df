"""A result has the model's other data, can be stored, and serves PyMC's own predictions."""

import datetime

import arviz
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
from numpyro import plate, sample
from scipy import stats

import marco

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

GROUP, DOSE = np.arange(12) // 4, np.cos(np.arange(12.0))
RESPONSE = GROUP + DOSE + np.sin(np.arange(12.0) ** 2)


def levels(clinic, columns, response, title="unused", noise=0.5):
    with plate("clinic", 3):
        level = sample("level", dist.Normal(0, 2))
    sample("response", dist.Normal(level[clinic] + columns["dose"], noise), obs=response)


@pytest.fixture(scope="module")
def model():
    clinic = pd.Series(np.array(list("abc"))[GROUP], dtype="category")
    return marco.from_numpyro(levels, clinic, {"dose": DOSE.copy()}, RESPONSE)


def test_numpyros_arguments_are_the_constant_data(model):
    found = marco.sample(model, draws=4, dims={"columns.dose": ["row"]}).constant_data
    assert set(found.data_vars) == {"clinic", "clinic.categories", "columns.dose", "noise"}
    assert found["columns.dose"].dims == ("row",)
    np.testing.assert_array_equal(found["clinic"], GROUP)
    with pytest.raises(ValueError, match="read-only"):  # or it would change the next result's
        found["columns.dose"].values[0] = 0.0


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        ([("a", 1), ("a", 2), ("b", 1)], "(a, 1)"),
        (pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]]), "(a, 1)"),
        (pd.cut([1, 2, 3], [0, 1, 2, 3]).categories, "(0, 1]"),
        (pd.Categorical(list("cab")), "c"),
        (DAYS.to_period("D"), "2020-01-01"),
        (DAYS.tz_localize("UTC"), "2020-01-01 00:00:00+00:00"),
        (list(DAYS), np.datetime64("2020-01-01")),
        ([datetime.date(2020, 1, day) for day in (1, 2, 3)], "2020-01-01"),
        ([None, "a", 2], "None"),
        (np.array([3, 1, 2], object), 3),
    ],
)
def test_any_labels_can_be_stored(model, labels, first, tmp_path):
    result = marco.sample(model, draws=4, coords={"clinic": labels})
    result.to_netcdf(tmp_path / "result.nc")
    for found in (result, arviz.from_netcdf(tmp_path / "result.nc")):
        assert found.posterior["clinic"].values[0] == first


def in_pymc(clinics):
    with pm.Model(coords={"clinic": clinics, "row": range(12)}) as model:
        prior_mean = pm.Data("prior_mean", np.ones(3), dims="clinic")
        group, dose = pm.Data("group", GROUP, dims="row"), pm.Data("dose", DOSE, dims="row")
        level = pm.Normal("level", prior_mean, 2, dims="clinic")
        pm.Normal(
            "response", level[group] + dose, 0.5, observed=RESPONSE, shape=dose.shape, dims="row"
        )
    return model


def test_pymc_predicts_for_new_data_from_the_draws():
    """Without `constant_data` it would take `prior_mean` for changed, and draw `level` afresh."""
    source = in_pymc(list("abc"))
    result = marco.sample(marco.from_pymc(source), draws=250)
    assert result.constant_data["prior_mean"].dims == ("clinic",)
    assert set(result.constant_data.data_vars) == {"prior_mean", "group", "dose"}
    with source:
        pm.set_data({"group": [2, 0], "dose": [5.0, -5.0]}, coords={"row": [0, 1]})
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
        found = pm.sample_posterior_predictive(result, predictions=True, random_seed=0, **options)
    noise = found.predictions["response"].values - result.posterior["level"].values[..., [2, 0]]
    assert stats.kstest((noise - [5, -5]).ravel() / 0.5, "norm").pvalue > 1e-3
    np.testing.assert_array_equal(result.constant_data["dose"], DOSE)


def test_pymcs_own_labels_become_text_with_a_warning():
    model = marco.from_pymc(in_pymc(pd.period_range("2020", periods=3, freq="Y")))
    with pytest.warns(UserWarning, match="netCDF cannot store the labels of 'clinic'"):
        assert marco.sample(model, draws=4).posterior["clinic"].values[0] == "2020"

"""Without `marginalize`, MarCo takes the sites that it can, and says why it leaves the others."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from support.checks import assert_mean
from support.intercepts import DOSE, GROUP, POINT, RESPONSE, intercepts, log_marginal
from support.oracle import assert_marginal_is_exact, numpyro_density, some_y

import marco

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("error")]


def test_the_summary_has_the_sites_the_structure_and_the_solver():
    model = marco.from_numpyro(intercepts)
    assert float(model.log_marginal(POINT)) == pytest.approx(log_marginal(**POINT), abs=1e-9)
    assert str(model).splitlines() == [
        "MarCo model, from NumPyro",
        "  marginalised: a[8], slope",
        "  sampled: noise, tau",
        "    noise is constrained to Positive",
        "    tau is constrained to Positive",
        "  structure: 8 independent groups of at most 1, and 1 shared effect",
        "  route: gaussian, with the grouped solver",
    ]


def test_the_largest_of_two_rivals_is_taken():
    def program():
        loading, log_noise = sample("loading", dist.Normal()), sample("log_noise", dist.Normal())
        slope, robust = sample("slope", dist.Normal()), sample("robust", dist.StudentT(3))
        mean = loading * sample("z", dist.Normal().expand([8]))[GROUP] + slope * DOSE + robust
        sample("response", dist.Normal(mean, jnp.exp(log_noise)), obs=RESPONSE)

    model = marco.from_numpyro(program)
    lines = {line.split()[0]: line for line in str(model).splitlines()}
    assert lines["marginalised:"].endswith("slope, z[8]")
    assert "because of site 'response' (Normal)" in lines["loading"]
    assert "because of site 'response' (Normal)" in lines["log_noise"]
    assert "StudentT" in lines["robust"]
    x_like = {"slope": 0.0, "z": np.zeros(8)}
    assert_marginal_is_exact(model, numpyro_density(program), x_like, some_y(model))


def test_a_site_that_no_solver_can_afford_is_left():
    def program():
        level = sample("level", dist.Normal())
        x = sample("x", dist.Normal().expand([6000]))
        sample("data", dist.Normal(jnp.fft.fft(x).real + level), obs=np.ones(6000))

    assert "x is too large to integrate out" in str(marco.from_numpyro(program))


def test_if_all_qualify_the_draws_are_independent_and_exact():
    def program():
        sample("response", dist.Normal(sample("slope", dist.Normal()) * DOSE), obs=RESPONSE)

    model = marco.from_numpyro(program)
    assert "independent and exact" in str(model)
    posterior, precision = marco.sample(model).posterior, 1 + DOSE @ DOSE
    z = (posterior["slope"].values - DOSE @ RESPONSE / precision) * np.sqrt(precision)
    assert_mean(np.stack([z, z**2 - 1, z * np.roll(z, 1, axis=1)], axis=-1), 0, least_ess=3000)
    assert (posterior.attrs["kernel"], posterior.attrs["route"]) == ("none", "gaussian")


def test_if_none_does_each_reason_is_given():
    def program():
        level, noise = sample("level", dist.Normal()), sample("noise", dist.HalfNormal())
        sample("response", dist.StudentT(4, level, noise), obs=RESPONSE)

    pattern = (
        r"(?s)marginalised: nothing.*level is not.*StudentT.*noise is constrained.*route: direct"
    )
    assert re.search(pattern, str(marco.from_numpyro(program)))


def test_missing_data_are_not_blamed_on_a_site():
    with pytest.raises(ValueError, match=r"^The log density is not finite.*'response'.*mask"):
        marco.from_numpyro(intercepts, dose=np.where(GROUP == 3, np.nan, DOSE))

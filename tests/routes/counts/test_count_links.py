"""Every way of writing a family gives SciPy's density. Anything else is refused by name."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import special as jsp
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from support.counts import FAMILIES, log_likelihood, proved

import marco
from marco.frontends._links import Links
from marco.frontends.numpyro._from_numpyro import trace_model
from marco.frontends.numpyro._sites import describe
from marco.likelihoods import _kernels
from marco.routes._choice import RECOGNISED, first_plan
from marco.runtime._runtime import working

pytestmark = pytest.mark.usefixtures("quick_compilation")

ETA, R = np.array([-2.2, 0.0, 0.4, 1.7]), 1.6
BINARY, COUNTS = np.array([1, 0, 1, 0]), np.array([0, 3, 1, 2])
EXPOSURE, ORDER = np.array([0.0, 2.0, 0.5, 4.0]), np.array([3, 0, 0, 2])
LOGIT, PROBIT = stats.bernoulli(special.expit(ETA)), stats.bernoulli(special.ndtr(ETA))
POISSON, NEGATIVE = stats.poisson(np.exp(ETA)), stats.nbinom(R, special.expit(-ETA))

SPELLINGS = {
    **{
        name: (family.numpyro, family.scipy(ETA, R), COUNTS + (name in ("gamma", "exponential")))
        for name, family in FAMILIES.items()
        if name != "Bernoulli"
    },
    "logits": (lambda e, r: dist.Bernoulli(logits=e), LOGIT, BINARY),
    "sigmoid": (lambda e, r: dist.Bernoulli(jax.nn.sigmoid(e)), LOGIT, BINARY),
    "complement": (lambda e, r: dist.Bernoulli(1 - jsp.expit(-e)), LOGIT, BINARY),
    "odds": (lambda e, r: dist.Bernoulli(jnp.exp(e) / (1 + jnp.exp(e))), LOGIT, BINARY),
    "tanh": (lambda e, r: dist.Bernoulli((1 + jnp.tanh(e / 2)) / 2), LOGIT, BINARY),
    "cdf": (lambda e, r: dist.Bernoulli(dist.Normal().cdf(e)), PROBIT, BINARY),
    "erf": (lambda e, r: dist.Bernoulli(0.5 + 0.5 * jsp.erf(e / 2**0.5)), PROBIT, BINARY),
    "exposure": (
        lambda e, r: dist.Poisson(jnp.exp(e)[ORDER] * EXPOSURE),
        stats.poisson(np.exp(ETA)[ORDER] * EXPOSURE),
        COUNTS,
    ),
    "powers": (
        lambda e, r: dist.Poisson(10 ** (e / np.log(100)) * jnp.sqrt(jnp.exp(e))),
        POISSON,
        COUNTS,
    ),
    "where": (
        lambda e, r: dist.Poisson(jnp.where(BINARY, jnp.exp(e), r)),
        stats.poisson(np.where(BINARY, np.exp(ETA), R)),
        COUNTS,
    ),
    "failures": (lambda e, r: dist.NegativeBinomial(r, logits=e), NEGATIVE, COUNTS),
    "failure probs": (lambda e, r: dist.NegativeBinomial(r, probs=jsp.expit(e)), NEGATIVE, COUNTS),
}


def observing(law, data, scale=None):
    def model():
        r = numpyro.sample("r", dist.LogNormal())
        eta = numpyro.sample("eta", dist.Normal().expand([4]))
        with numpyro.handlers.scale(scale=1.0 if scale is None else scale):
            numpyro.sample("data", law(eta, r), obs=data)

    return model


def likelihood(model):
    with proved(lambda: describe(model), ["eta"]) as split:
        split.check_support()
        joint = float(jax.jit(split.log_joint)([ETA], [np.log(R)]))
    return joint - stats.norm.logpdf([*ETA, np.log(R)]).sum()


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_link_is_undone(name):
    law, oracle, data = SPELLINGS[name]
    expected = log_likelihood(oracle, data).sum()
    assert likelihood(observing(law, data)) == pytest.approx(expected, abs=1e-6)


def test_masks_and_weights_count_and_what_is_masked_may_be_anything():
    used, weights = np.array([True, False, True, True]), np.array([2.0, 1.0, 0.5, 1.0])
    offset, data = np.where(used, 0, np.nan), np.where(used, COUNTS, -1)
    model = observing(lambda e, r: dist.Poisson(jnp.exp(e + offset)).mask(used), data, weights)
    assert likelihood(model) == pytest.approx(np.sum(used * weights * POISSON.logpmf(COUNTS)))


def test_a_link_inside_a_scan_is_undone():
    def model():
        numpyro.sample("r", dist.LogNormal())
        eta = numpyro.sample("eta", dist.Normal().expand([4]))

        def step(total, pair):
            numpyro.sample("data", dist.Poisson(2 * jnp.exp(total + pair[0])), obs=pair[1])
            return total + pair[0], None

        scan(step, 0.0, (eta, jnp.asarray(COUNTS)))

    expected = stats.poisson(2 * np.exp(np.cumsum(ETA))).logpmf(COUNTS).sum()
    assert likelihood(model) == pytest.approx(expected)


class Doubled(dist.Poisson):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


REFUSED = {
    "StudentT": lambda e, r: dist.StudentT(4.0, e),
    "Doubled": lambda e, r: Doubled(jnp.exp(e)),
    "Poisson.*not an exponential": lambda e, r: dist.Poisson(jnp.exp(e) + r),
    "Poisson.*rate": lambda e, r: dist.Poisson(jax.nn.softplus(e)),
    "predictor of.*Poisson.*degree": lambda e, r: dist.Poisson(jnp.exp(e**2)),
    "Bernoulli.*not a sigmoid": lambda e, r: dist.Bernoulli(1 - jnp.exp(-jnp.exp(e))),
    "Bernoulli.*sigmoid": lambda e, r: dist.Bernoulli(0.2 + 0.8 * jsp.expit(e)),
    "Bernoulli.*probability": lambda e, r: dist.Bernoulli(jnp.clip(jsp.expit(e), 1e-9, 1)),
    "Bernoulli.*CDF": lambda e, r: dist.Bernoulli(jnp.where(e > 0, jsp.ndtr(e), jsp.ndtr(-e))),
    "predictor of.*Bernoulli.*tanh": lambda e, r: dist.Bernoulli(logits=jnp.tanh(e)),
    "Binomial2.*concentration": lambda e, r: dist.NegativeBinomial2(r, jnp.exp(e)),
    "Normal": lambda e, r: dist.Normal(e, jnp.exp(e)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_anything_else_is_not_taken_for_log_concave(reason):
    with working():
        traced = trace_model(observing(REFUSED[reason], BINARY), (), {}, ["eta"])
        found = first_plan(Links(traced, ["eta"]).structure(["eta"]), RECOGNISED)
    assert re.search(f"not Gaussian in 'eta'.*{reason}", found.reason)


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    ("name", "bad", "support"),
    [
        ("Bernoulli", 2, "0 or 1"),
        ("binomial", 8, "to the trials"),
        ("Poisson", 1.5, "whole number"),
        ("Poisson", np.nan, "missing response"),
        ("negative binomial", -1, "from 0 up"),
        ("gamma", 0, "positive"),
        ("ordered logistic", 4, "from 0 to 3"),
    ],
)
def test_a_response_outside_the_support_is_refused_by_site(name, bad, support):
    with pytest.raises(ValueError, match=rf"site 'data'.*{support}") as caught:
        marco.from_numpyro(observing(FAMILIES[name].numpyro, np.array([1, 1, bad, 1])))
    assert "at [2]" in str(caught.value)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        (_kernels.LOGISTIC, lambda e: 3 * special.log_expit(e) + 2 * special.log_expit(-e)),
        (_kernels.PROBIT, lambda e: 3 * special.log_ndtr(e) + 2 * special.log_ndtr(-e)),
        (_kernels.EXPONENTIAL, lambda e: 3 * e - 2 * np.exp(e)),
    ],
)
def test_a_kernel_and_its_derivatives_hold_far_into_the_tails(kernel, exact):
    eta, h = np.array([-60, -25, -6, -0.3, 0, 1e-20, 2, 9, 40.0]), 1e-3
    value, gradient, curvature = jax.jit(kernel.terms)(eta, 3.0, 2.0)
    np.testing.assert_allclose(value, exact(eta), rtol=1e-11)
    np.testing.assert_allclose(gradient, (exact(eta + h) - exact(eta - h)) / (2 * h), rtol=1e-5)
    bend = (2 * exact(eta) - exact(eta + h) - exact(eta - h)) / h**2
    np.testing.assert_allclose(curvature, bend, rtol=1e-4, atol=1e-6)

"""PyMC's families that are not Gaussian give SciPy's densities, and NumPyro's marginal."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from support.counts import FAMILIES, log_likelihood, on_route, proved, simulated

import marco

pm = pytest.importorskip("pymc")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

ETA, R, DATA = np.array([-2.2, 0.0, 0.4, 1.7]), 1.6, np.array([2, 3, 1, 2])
DISTRIBUTIONS = {
    "binomial": lambda e, r, **kw: pm.Binomial(n=7, logit_p=e, **kw),
    "probit": lambda e, r, **kw: pm.Binomial(n=3, p=pm.math.invprobit(e), **kw),
    "Poisson": lambda e, r, **kw: pm.Poisson(mu=2.5 * pm.math.exp(e), **kw),
    "negative binomial": lambda e, r, **kw: pm.NegativeBinomial(
        mu=3 * pm.math.exp(e), alpha=r, **kw
    ),
    "gamma": lambda e, r, **kw: pm.Gamma(alpha=r, beta=r / pm.math.exp(e), **kw),
    "exponential": lambda e, r, **kw: pm.Exponential(scale=pm.math.exp(e), **kw),
    "ordered logistic": lambda e, r, **kw: pm.OrderedLogistic(
        eta=e, cutpoints=r * np.arange(-1, 2), **kw
    ),
    "volatility": lambda e, r, **kw: pm.Normal(mu=r, sigma=pm.math.exp(e / 2), **kw),
}


def test_each_family_gives_scipys_density():
    from marco.frontends.pymc._sites import describe

    with pm.Model() as model:
        r, eta = pm.LogNormal("r"), pm.Normal("eta", shape=4)
        for name, distribution in DISTRIBUTIONS.items():
            distribution(eta, r, name=name, observed=DATA)
        pm.Bernoulli("flags", p=pm.math.sigmoid(eta), observed=DATA % 2)
    expected = sum(
        log_likelihood(FAMILIES[name].scipy(ETA, R), DATA).sum() for name in DISTRIBUTIONS
    )
    expected += stats.bernoulli(special.expit(ETA)).logpmf(DATA % 2).sum()
    with proved(lambda: describe(model), ["eta"]) as split:
        assert len(split.linked) == len(DISTRIBUTIONS) + 1
        found = float(jax.jit(split.log_joint)([ETA], [np.log(R)]))
    assert found - stats.norm.logpdf([*ETA, np.log(R)]).sum() == pytest.approx(expected, abs=1e-6)


@pytest.mark.whole
@pytest.mark.filterwarnings("ignore:Data in data contains missing")
@pytest.mark.parametrize("name", ["Poisson", "exponential"])
def test_missing_responses_give_numpyros_marginal(name):
    case = simulated(name, [3, 1, 4, 2])
    case = case._replace(data=np.where(np.arange(10) % 4, case.data, np.nan))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("level"), pm.LogNormal("sd", 0, 0.5), shape=4)
        DISTRIBUTIONS[name](effect[case.group], None, name="data", observed=case.data)
    ours, y = marco.from_pymc(model), {"level": 0.3, "sd": -0.2}
    assert ours.log_marginal(y) == pytest.approx(on_route("quadrature", case).log_marginal(y))
    result = marco.sample(ours, chains=2, draws=2000, log_likelihood=True)
    case.assert_matches(result)


@pytest.mark.whole
def test_a_student_t_and_a_softmax_are_refused_by_name():
    for name, distribution in {
        "StudentT": lambda eta: pm.StudentT("data", nu=4, mu=eta, observed=DATA),
        "Categorical": lambda eta: pm.Categorical("data", logit_p=eta, observed=DATA),
    }.items():
        with pm.Model() as model:
            distribution(pm.Normal("eta", shape=4))
        with pytest.raises(ValueError, match=f"not Gaussian in 'eta'.*{name}"):
            marco.from_pymc(model, ["eta"])

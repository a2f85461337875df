"""Every family runs from its formula, and a dozen agree with Bambi's own `fit`."""

import numpy as np
import pytest
from scipy import stats
from support.formulas import FORMULAS, bambi_model, table

import marco

pytest.importorskip("bambi")
pytestmark = [
    pytest.mark.whole,
    pytest.mark.filterwarnings("ignore:The intercept is omitted", "ignore::FutureWarning"),
]

COMPARED = [
    "gaussian", "t", "bernoulli", "binomial probit", "offset", "negativebinomial", "gamma log",
    "beta", "cumulative", "zero_inflated_poisson", "laplace", "scale",
]  # fmt: skip
NO_START = pytest.mark.xfail(strict=True, reason="no start makes every row's inverse link positive")
OTHERS = [pytest.param(n, marks=[NO_START] * (n == "gamma")) for n in FORMULAS if n not in COMPARED]
FALSE_ALARMS = 0.001  # for each formula


def columns(model, result):
    """The posterior, and the response of a new row in an old group and in a new one."""
    new = table()[:2].assign(g=["g3", "other"], x=[0.0, 3.0])
    found = model.predict(result, "response", new, inplace=False, sample_new_groups=True)
    groups = [result.posterior, getattr(found, "predictions", None) or found.posterior_predictive]
    arrays = [group[name].values for group in groups for name in sorted(group.data_vars)]
    return np.dstack([array.reshape(*array.shape[:2], -1) for array in arrays])


@pytest.mark.filterwarnings("error:R-hat:marco.ConvergenceWarning", "ignore:R-hat is 1.01")
@pytest.mark.parametrize("name", COMPARED)
def test_the_posterior_and_the_predictions_are_those_of_fit(name):
    model = bambi_model(name)
    ours = marco.sample(marco.from_bambi(model), progress=False)
    sizes = {"chains": 2, "cores": 1, "draws": 1500, "target_accept": 0.95}
    theirs = model.fit(inference_method="numpyro", random_seed=0, progressbar=False, **sizes)
    dims = [{n: a.dims for n, a in one.posterior.data_vars.items()} for one in (ours, theirs)]
    assert dims[0] == dims[1]
    runs, found = [columns(model, one) for one in (ours, theirs)], []
    edges = np.quantile(np.concatenate([np.concatenate(run) for run in runs]), [0.1, 0.5, 0.9], 0)
    for run in runs:
        below = np.dstack([run <= edge for edge in edges]).astype(float)
        found.append((below.mean(axis=(0, 1)), np.nan_to_num(marco.diagnose(below).mcse_mean)))
    gaps = np.abs(found[0][0] - found[1][0]) / np.hypot(found[0][1], found[1][1]).clip(1e-3)
    assert gaps.max() < stats.norm.isf(FALSE_ALARMS / 2 / len(gaps))


@pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_every_other_formula_runs(name):
    built = marco.from_bambi(bambi_model(name))
    posterior = marco.sample(built, chains=2, warmup=300, draws=200, progress=False).posterior
    for draws in posterior.data_vars.values():
        assert np.isfinite(draws).all() and (draws.std(("chain", "draw")) > 0).all()

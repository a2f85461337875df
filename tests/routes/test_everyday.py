"""Every model of the `everyday` benchmark, beside a long run of NumPyro's NUTS in 64-bit."""

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import marco
from benchmarks._everyday_models import MODELS

pytestmark = pytest.mark.whole

FALSE_ALARMS = 0.001  # for each model
MOST_ELEMENTS = 40  # of a site, evenly spread


def columns(draws):
    flat = np.asarray(draws).reshape(*draws.shape[:2], -1)
    return flat[..., np.unique(np.linspace(0, flat.shape[2] - 1, MOST_ELEMENTS).astype(int))]


# The horseshoe's funnels make a few steps diverge, under any NUTS.
@pytest.mark.filterwarnings("error::marco.ConvergenceWarning", r"ignore:\d\d? of 6000 NUTS steps")
@pytest.mark.parametrize("name", MODELS, ids=[model.__name__ for model in MODELS.values()])
def test_means_sds_and_tails_are_those_of_nuts(name):
    program = MODELS[name]()
    posterior = marco.sample(marco.from_numpyro(program), draws=1500, progress=False).posterior
    with jax.enable_x64(True):
        kernel = NUTS(program, target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=600, num_samples=6000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        sites = mcmc.get_samples(group_by_chain=True)
    ours, theirs = (np.dstack([columns(run[n]) for n in sites]) for run in (posterior, sites))
    # A Cauchy's tail leaves a site no mean, so all are taken to the normal scale of the two runs.
    pooled = np.concatenate([run.reshape(-1, run.shape[2]) for run in (ours, theirs)])
    scores = stats.norm.ppf((stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
    edge, found = stats.norm.ppf(0.99), []
    for z in scores[:6000].reshape(ours.shape), scores[6000:].reshape(theirs.shape):
        statistics = np.dstack([z, z**2, z < -edge, z > edge])
        found.append(
            (statistics.mean(axis=(0, 1)), np.nan_to_num(marco.diagnose(statistics).mcse_mean))
        )
    gaps = np.abs(found[0][0] - found[1][0]) / np.hypot(found[0][1], found[1][1])
    limit = stats.norm.isf(FALSE_ALARMS / 2 / len(gaps))
    print(f"{name}: largest of {len(gaps)} gaps {gaps.max():.1f} MCSE, limit {limit:.1f}")
    assert gaps.max() < limit


def test_a_funnels_tail_needs_no_second_run():
    """Beyond the reach of its predictions, the transport map needs Newton's steps."""
    model = marco.from_numpyro(MODELS["scale with 12 group effects"]())
    for seed in range(6):
        result = marco.sample(model, seed, chains=2, draws=2000, progress=False)
        assert "non-centred" not in result.posterior.attrs["kernel_reason"]

"""Random intercepts under Student-t errors, which are not log-concave."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import marco
from marco_paper.beyond.answers import FREEDOM, PRIOR_SD
from marco_paper.beyond.cases import CaseDraws, CaseRecord
from marco_paper.beyond.counts import intercept_draws
from marco_paper.beyond.names import CHAINS, WARMUP


def intercepts(data: np.ndarray) -> None:
    """`data` is [observation, group]."""
    intercept = numpyro.sample("intercept", dist.Normal(0, PRIOR_SD))
    sd = numpyro.sample("sd", dist.HalfNormal(PRIOR_SD))
    with numpyro.plate("group", data.shape[1]):
        level = numpyro.sample("level", dist.Normal(intercept, sd))
        with numpyro.plate("observation", len(data)):
            numpyro.sample("data", dist.StudentT(FREEDOM, level), obs=data)


def draw(case: CaseRecord, sampler: str, seed: int, draws: int) -> CaseDraws:
    model = marco.from_numpyro(intercepts, case.arrays["data"], marginalize=["level"])
    result = marco.sample(model, seed, chains=CHAINS, warmup=WARMUP, draws=draws, progress=False)
    found = result.posterior
    return intercept_draws(found)._replace(facts={"route": found.attrs["route"]})

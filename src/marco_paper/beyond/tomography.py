"""Tomography under refinement: the library's two routes for an operator, and Gibbs sampling."""

import numpy as np

import marco
from marco_paper.beyond import gibbs
from marco_paper.beyond.cases import CaseDraws, CaseRecord
from marco_paper.beyond.diagonal import diagonalise
from marco_paper.beyond.names import CHAINS, WARMUP
from marco_paper.beyond.projection import PRIORS, projector

_ITERATIVE_SHARE = 0.2  # of the draws, as each of them takes a solve


def draw(case: CaseRecord, sampler: str, seed: int, draws: int) -> CaseDraws:
    side, data = case.facts["side"], case.arrays["data"]
    if sampler == "gibbs":
        problem, rng = diagonalise(side, data), np.random.default_rng(seed)
        start = rng.normal(case.arrays["y_mean"], case.arrays["y_sd"], (CHAINS, 2))
        chain = gibbs.gibbs(problem, gibbs.gibbs(problem, start, WARMUP, rng).y[:, -1], draws, rng)
        return CaseDraws(chain.y, gibbs.images(problem, chain, rng))
    if sampler == "iterative":
        draws = round(_ITERATIVE_SHARE * draws)
    noise, prior = PRIORS.values()
    model = marco.from_operator(
        projector(side), data, (side, side), "laplacian", noise, prior, sampler, progress=False
    )
    result = marco.sample(model, seed, chains=CHAINS, warmup=WARMUP, draws=draws, progress=False)
    y = np.stack([np.log(result.posterior[name].to_numpy()) for name in PRIORS], axis=-1)
    return CaseDraws(y, result.posterior["x"].to_numpy())

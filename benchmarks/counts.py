"""Counts and yes-or-no data beside NumPyro's NUTS.

NUTS gets a chain on each of two cores, its default single precision, a dense mass matrix for the
hyperparameters, and whichever of the centred and non-centred forms serves it better in a short
pilot. MarCo gets the centred form, with no site named. Every run has a fresh process.

ESS is the smallest bulk ESS over all variables. "After compilation" is the whole call less the time
spent in compiling, so it includes warm-up. "Whole call" is from the model to the draws, with
the packages imported.
"""

import importlib
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import fft, optimize, signal, special
from threadpoolctl import threadpool_limits

import marco
from benchmarks._harness import Row, in_fresh_process

SUITE = "counts"
CHAINS, WARMUP, DRAWS = 2, 500, 2000
PILOT = 200, 200  # warm-up and draws


def _effects(name: str, centred: bool, sd: Any, size: int) -> Any:
    if centred:
        return numpyro.sample(name, dist.Normal(0, sd).expand([size]))
    white = numpyro.sample(f"{name}_white", dist.Normal().expand([size]))
    return numpyro.deterministic(name, sd * white)


@cache
def _grouped_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, group = np.random.default_rng(0), np.repeat(np.arange(1000), 8)
    covariate = rng.normal(size=len(group))
    logits = -0.5 + 0.8 * covariate + rng.normal(0, 1.5, 1000)[group]
    return group, covariate, rng.binomial(1, special.expit(logits))


def grouped(centred: bool) -> None:
    group, covariate, data = _grouped_data()
    beta = numpyro.sample("beta", dist.Normal(0, 2.5).expand([2]))
    effect = _effects("effect", centred, numpyro.sample("sd", dist.HalfNormal(2.5)), 1000)
    logits = beta[0] + beta[1] * covariate + effect[group]
    numpyro.sample("data", dist.Bernoulli(logits=logits), obs=data)


@cache
def _series_data() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(1 + signal.lfilter([0.3], [1, -0.9], rng.normal(size=2000))))


def series(centred: bool) -> None:
    data = _series_data()
    level = numpyro.sample("level", dist.Normal(0, 2.5))
    memory = numpyro.sample("memory", dist.Uniform(-1, 1))
    sd = numpyro.sample("sd", dist.HalfNormal(1))
    scales = jnp.full(len(data), sd).at[0].divide(jnp.sqrt(1 - memory**2))
    if centred:
        field = numpyro.sample("field", dist.ImproperUniform(dist.constraints.real, (), data.shape))
        before = jnp.concatenate([jnp.zeros(1), field[:-1]])
        numpyro.factor("steps", dist.Normal(memory * before, scales).log_prob(field).sum())
    else:
        shocks = scales * numpyro.sample("field_white", dist.Normal().expand(data.shape))
        _, field = jax.lax.scan(lambda last, shock: (memory * last + shock,) * 2, 0.0, shocks)
        numpyro.deterministic("field", field)
    numpyro.sample("data", dist.Poisson(jnp.exp(level + field)), obs=data)


@cache
def _map_data(side: int = 50) -> tuple[np.ndarray, ...]:
    """The field is drawn from its prior, in the cosine basis that diagonalises a grid's."""
    rng, cells = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    left = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
    right = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    precision = line[:, None] + line
    precision[0, 0] = np.inf
    field = 0.5 * fft.idctn(rng.normal(size=cells.shape) / np.sqrt(precision), norm="ortho").ravel()
    expected = rng.gamma(5, 2, side**2)
    return (
        left,
        right,
        expected,
        rng.poisson(expected * np.exp(field + rng.normal(0, 0.2, side**2))),
    )


def disease_map(centred: bool) -> None:
    """Besag, York and Mollié's model, with a soft constraint that the field sums to zero."""
    left, right, expected, data = _map_data()
    level = numpyro.sample("level", dist.Normal(0, 2.5))
    smooth, rough = numpyro.sample("sds", dist.HalfNormal(1).expand([2]))
    flat = dist.ImproperUniform(dist.constraints.real, (), data.shape)
    if centred:
        field = numpyro.sample("field", flat)
        white, volume = field / smooth, -len(data) * jnp.log(smooth)
    else:
        white, volume = numpyro.sample("field_white", flat), 0.0
        field = numpyro.deterministic("field", smooth * white)
    pinned = (white.sum() / (0.001 * len(data))) ** 2
    numpyro.factor("neighbours", volume - (jnp.sum((white[left] - white[right]) ** 2) + pinned) / 2)
    log_risk = level + field + _effects("noise", centred, rough, len(data))
    numpyro.sample("data", dist.Poisson(expected * jnp.exp(log_risk)), obs=data)


@cache
def _crossed_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, (person, item) = np.random.default_rng(0), np.divmod(np.arange(300 * 24), 24)
    logits = -0.2 + rng.normal(0, 1.3, 300)[person] + rng.normal(0, 1, 24)[item]
    return person, item, rng.binomial(1, special.expit(logits))


def crossed(centred: bool) -> None:
    person, item, data = _crossed_data()
    level = numpyro.sample("level", dist.Normal(0, 2.5))
    sds = numpyro.sample("sds", dist.HalfNormal(2.5).expand([2]))
    ability, ease = _effects("ability", centred, sds[0], 300), _effects("ease", centred, sds[1], 24)
    numpyro.sample("data", dist.Bernoulli(logits=level + ability[person] + ease[item]), obs=data)


class Case(NamedTuple):
    model: Callable[[bool], None]
    data: Callable[[], Any]
    dense_mass: tuple[str, ...]
    floors: tuple[float | None, float | None]  # after compilation, and of the whole call


CASES = {
    "Bernoulli, 1,000 groups of 8": Case(grouped, _grouped_data, ("beta", "sd"), (5, 8)),
    "Poisson, AR(1) field of 2,000": Case(series, _series_data, ("level", "memory", "sd"), (5, 6)),
    "Poisson, BYM map of 2,500": Case(disease_map, _map_data, ("level", "sds"), (3, 2)),
    "Bernoulli, crossed, 300 × 24": Case(crossed, _crossed_data, ("level", "sds"), (None, None)),
}


class Run(NamedTuple):
    ess: float
    rhat: float
    compile_seconds: float
    whole_seconds: float

    @property
    def rates(self) -> tuple[float, float]:
        """After compilation, and over the whole call."""
        return self.ess / (self.whole_seconds - self.compile_seconds), self.ess / self.whole_seconds


def _timed(sample: Callable[[], dict[str, Any]]) -> Run:
    """Compiling is the time in which JAX traces, lowers or compiles on any thread."""
    spans: list[tuple[float, float]] = []

    def note(event: str, began: float, ended: float, **_: Any) -> None:
        spans.extend([(began, ended)] * event.startswith("/jax/core/compile/"))

    jax.monitoring.register_event_time_span_listener(note)
    start = time.perf_counter()
    draws = sample()
    whole, compiling, reached = time.perf_counter() - start, 0.0, 0.0
    for began, ended in sorted(spans):
        compiling, reached = compiling + max(ended - max(began, reached), 0), max(ended, reached)
    kept = [np.asarray(draws[name], float) for name in draws if not name.endswith("_white")]
    found = marco.diagnose(np.concatenate([a.reshape(*a.shape[:2], -1) for a in kept], axis=2))
    return Run(float(found.ess_bulk.min()), float(found.rhat.max()), compiling, whole)


def run_marco(name: str, seed: int) -> Run:
    def sample() -> dict[str, Any]:
        model = marco.from_numpyro(CASES[name].model, True)
        result = marco.sample(
            model, seed, chains=CHAINS, warmup=WARMUP, draws=DRAWS, progress=False
        )
        return {name: variable.values for name, variable in result.posterior.data_vars.items()}

    importlib.import_module("arviz")
    CASES[name].data()
    return _timed(sample)


def run_nuts(name: str, seed: int, centred: bool, warmup: int = WARMUP, draws: int = DRAWS) -> Run:
    def sample() -> dict[str, Any]:
        # Early warm-up, with no mass matrix yet, wastes deep trees.
        kernel = NUTS(case.model, dense_mass=[case.dense_mass], max_tree_depth=(7, 10))
        sizes = {"num_chains": CHAINS, "num_warmup": warmup, "num_samples": draws}
        mcmc = MCMC(kernel, progress_bar=False, **sizes)
        mcmc.run(jax.random.key(seed), centred)
        return jax.block_until_ready(mcmc.get_samples(group_by_chain=True))

    numpyro.set_host_device_count(CHAINS)
    (case := CASES[name]).data()
    with threadpool_limits(1, "blas"):
        return _timed(sample)


def laplace_error() -> tuple[float, float, float]:
    """The first model's group sd at the mode of the marginal, and at that of Laplace's
    approximation to it, which is computed here; and its posterior sd."""
    _, covariate, data = (column.reshape(1000, 8) for column in _grouped_data())
    model = marco.from_numpyro(grouped, True)

    def laplace(y: np.ndarray) -> float:
        offset, sd, effect = y[0] + y[1] * covariate, np.exp(y[2]), np.zeros(1000)
        for _ in range(40):
            eta = offset + effect[:, None]
            p = special.expit(eta)
            curvature = np.sum(p * (1 - p), axis=1) + sd**-2
            effect += np.clip((np.sum(data - p, axis=1) - effect / sd**2) / curvature, -1, 1)
        fit = np.sum(data * eta - np.logaddexp(0, eta)) - np.sum(effect**2) / (2 * sd**2)
        prior = y[2] - (y[0] ** 2 + y[1] ** 2 + sd**2) / (2 * 2.5**2)
        return fit - np.log(curvature * sd**2).sum() / 2 + prior

    def exact(y: np.ndarray) -> float:
        return float(model.log_marginal({"beta": y[:2], "sd": y[2]}))

    modes = [
        np.exp(optimize.minimize(lambda y, f=f: -f(y), np.zeros(3), method="Nelder-Mead").x[2])
        for f in (exact, laplace)
    ]
    result = marco.sample(model, chains=CHAINS, draws=500, conditional=False, progress=False)
    return modes[0], modes[1], float(result.posterior["sd"].std())


def compare(name: str, repeats: int) -> list[Row]:
    forms = {form: in_fresh_process(run_nuts, name, 0, form, *PILOT)[0] for form in (True, False)}
    centred = max(forms, key=lambda form: forms[form].rates[0])
    nuts, ours = [], []
    for seed in range(repeats):  # in turn, so that a drift in the machine's speed falls on both
        nuts.append(in_fresh_process(run_nuts, name, seed, centred)[0])
        ours.append(in_fresh_process(run_marco, name, seed)[0])
    peer, rows = f"NUTS ({'centred' if centred else 'non-centred'})", []
    for who, runs in (("MarCo", ours), (peer, nuts)):
        rows += [
            Row(SUITE, name, f"{who} ESS", [run.ess for run in runs], ""),
            Row(SUITE, name, f"{who} largest R-hat − 1", [run.rhat - 1 for run in runs], ""),
            Row(SUITE, name, f"{who} compiling", [run.compile_seconds for run in runs], "s"),
            Row(SUITE, name, f"{who} whole call", [run.whole_seconds for run in runs], "s"),
        ]
    for i, measure in enumerate(("ESS/s after compilation", "ESS per second of the whole call")):
        ratios = [a.rates[i] / b.rates[i] for a, b in zip(ours, nuts, strict=True)]
        verdict = " (MarCo loses)" if np.median(ratios) < 1 else ""
        label = f"{measure}, MarCo / NUTS{verdict}"
        rows.append(Row(SUITE, name, label, ratios, "x", CASES[name].floors[i]))
    return rows


def run(repeats: int) -> list[Row]:
    rows = [row for name in CASES for row in compare(name, repeats)]
    exact, laplace, spread = in_fresh_process(laplace_error)[0]
    figures = {
        "group sd at the mode": exact,
        "group sd at the mode of Laplace's approximation": laplace,
        "Laplace's error in the group sd, in posterior sds": (laplace - exact) / spread,
    }
    return rows + [
        Row(SUITE, next(iter(CASES)), key, [value], "") for key, value in figures.items()
    ]

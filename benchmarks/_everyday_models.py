"""Models of many kinds, each with its simulated data, written as they would be for NUTS.

Each function simulates a data set and returns the NumPyro model of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import sample
from scipy import special, stats

Program = Callable[[], None]


def _groups(count: int, rows: int, sd: float) -> tuple:
    """(generator, group, covariate, the linear predictor less its intercept)."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), rows)
    covariate = rng.normal(size=len(group))
    return rng, group, covariate, 0.5 * covariate + rng.normal(0, sd, count)[group]


def _effects(name: str, count: int, scale: float = 1.0) -> jax.Array:
    """Non-centred."""
    sd = sample(f"{name}_sd", dist.HalfNormal(scale))
    return sd * sample(name, dist.Normal().expand([count]))


def _predictor(group: np.ndarray, covariate: np.ndarray) -> jax.Array:
    line = sample("intercept", dist.Normal(0, 2.5)) + sample("slope", dist.Normal()) * covariate
    return line + _effects("effect", group.max() + 1)[group]


def student() -> Program:
    rng, group, covariate, mean = _groups(1000, 6, 0.8)
    data = 1 + mean + 0.7 * rng.standard_t(4, len(group))

    def model() -> None:
        df, noise = sample("df", dist.Gamma(2, 0.1)), sample("noise", dist.HalfNormal(1))
        sample("data", dist.StudentT(df, _predictor(group, covariate), noise), obs=data)

    return model


def zero_inflated() -> Program:
    rng, group, covariate, mean = _groups(1000, 6, 0.6)
    data = rng.poisson(np.exp(1 + mean)) * (rng.random(len(group)) > 0.25)

    def model() -> None:
        gate, rate = sample("gate", dist.Beta(1, 1)), jnp.exp(_predictor(group, covariate))
        sample("data", dist.ZeroInflatedPoisson(gate, rate), obs=data)

    return model


def censored() -> Program:
    """Weibull survival times with frailties, of which about 30% are censored."""
    rng, group, covariate, mean = _groups(1000, 6, 0.5)
    lives, ends = np.exp(1 + mean) * rng.weibull(1.5, len(group)), rng.uniform(1, 9, len(group))
    time, died = np.minimum(lives, ends), lives < ends

    def model() -> None:
        shape, scale = sample("shape", dist.LogNormal()), jnp.exp(_predictor(group, covariate))
        density, survival = dist.Weibull(scale, shape).log_prob(time), -((time / scale) ** shape)
        numpyro.factor("data", jnp.where(died, density, survival).sum())

    return model


def laplace() -> Program:
    rng, group, covariate, mean = _groups(200, 8, 0.8)
    data = 1 + mean + rng.laplace(0, 0.5, len(group))

    def model() -> None:
        noise = sample("noise", dist.HalfNormal(1))
        sample("data", dist.Laplace(_predictor(group, covariate), noise), obs=data)

    return model


def beta() -> Program:
    rng, group, covariate, mean = _groups(200, 8, 0.6)
    data = rng.beta(15 * special.expit(mean), 15 * special.expit(-mean))

    def model() -> None:
        share = jax.nn.sigmoid(_predictor(group, covariate))
        precision = sample("precision", dist.Gamma(2, 0.1))
        sample("data", dist.Beta(share * precision, (1 - share) * precision), obs=data)

    return model


def skew_normal() -> Program:
    rng, group, covariate, mean = _groups(100, 10, 0.8)
    data = mean + stats.skewnorm.rvs(3, size=len(group), random_state=rng)

    def model() -> None:
        noise, skew = sample("noise", dist.HalfNormal(1)), sample("skew", dist.Normal(0, 4))
        z = (data - _predictor(group, covariate)) / noise
        normal = jax.scipy.stats.norm
        numpyro.factor("data", normal.logpdf(z) + normal.logcdf(skew * z) + jnp.log(2 / noise))

    return model


def truncated() -> Program:
    rng, group, covariate, mean = _groups(100, 10, 0.6)
    data = stats.truncnorm.rvs(-1 - mean, np.inf, 1 + mean, random_state=rng)

    def model() -> None:
        noise = sample("noise", dist.HalfNormal(1))
        sample("data", dist.TruncatedNormal(_predictor(group, covariate), noise, low=0), obs=data)

    return model


def cloglog() -> Program:
    """With the probability clipped, and crossed effects."""
    rng, group, covariate, mean = _groups(150, 12, 0.7)
    rater = rng.integers(20, size=len(group))
    data = rng.random(len(group)) < -np.expm1(-np.exp(mean + rng.normal(0, 0.5, 20)[rater] - 0.5))

    def model() -> None:
        eta = _predictor(group, covariate) + _effects("rater", 20)[rater]
        sample(
            "data", dist.Bernoulli(jnp.clip(-jnp.expm1(-jnp.exp(eta)), 1e-6, 1 - 1e-6)), obs=data
        )

    return model


def hurdle() -> Program:
    """Both the hurdle and the count have group effects."""
    rng, group, covariate, mean = _groups(150, 12, 0.5)
    rate = np.exp(1 + mean)
    counts = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
    data = counts * (rng.logistic(0.5 + rng.normal(0, 1, 150)[group]) > 0)

    def model() -> None:
        rate = jnp.exp(_predictor(group, covariate))
        logit = sample("hurdle", dist.Normal(0, 2.5)) + _effects("access", 150)[group]
        sample("any", dist.Bernoulli(logits=logit), obs=data > 0)
        positive = dist.Poisson(rate).log_prob(data) - jnp.log(-jnp.expm1(-rate))
        numpyro.factor("count", jnp.where(data > 0, positive, 0.0))

    return model


def location_and_scale() -> Program:
    rng, group, covariate, mean = _groups(100, 15, 0.8)
    data = rng.normal(1 + mean, np.exp(rng.normal(-0.3, 0.4, 100))[group])

    def model() -> None:
        log_scale = sample("log_noise", dist.Normal()) + _effects("spread", 100)[group]
        sample("data", dist.Normal(_predictor(group, covariate), jnp.exp(log_scale)), obs=data)

    return model


def categorical() -> Program:
    rng, group, covariate, _ = _groups(100, 15, 0.0)
    logits = np.outer(covariate, [0.5, -0.4]) + rng.normal([0.3, -0.2], 0.9, (100, 2))[group]
    data = np.argmax(np.pad(logits, ((0, 0), (1, 0))) + rng.gumbel(size=(len(group), 3)), axis=1)

    def model() -> None:
        intercept, slope = (sample(n, dist.Normal(0, 2).expand([2])) for n in ("level", "slope"))
        sd = sample("sd", dist.HalfNormal(1).expand([2]))
        effect = sd * sample("effect", dist.Normal().expand([100, 2]))
        logits = intercept + covariate[:, None] * slope + effect[group]
        sample("data", dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0)))), obs=data)

    return model


def item_response() -> Program:
    rng, (person, item) = np.random.default_rng(0), np.divmod(np.arange(316 * 24), 24)
    gap = rng.normal(size=316)[person] - rng.normal(size=24)[item]
    right = rng.logistic(rng.lognormal(0.2, 0.3, 24)[item] * gap) > 0

    def model() -> None:
        sds = sample("sds", dist.HalfNormal(jnp.array([0.5, 2.0])))
        slope = sample("slope", dist.LogNormal(0, sds[0]).expand([24]))
        hardness = sample("hardness", dist.Normal(0, sds[1]).expand([24]))
        ability = sample("ability", dist.Normal().expand([316]))
        logits = slope[item] * (ability[person] - hardness[item])
        sample("right", dist.Bernoulli(logits=logits), obs=right)

    return model


def heavy_tailed_effects() -> Program:
    rng, group, covariate, mean = _groups(300, 5, 0.0)
    data = rng.normal(1 + mean + 0.6 * rng.standard_t(4, 300)[group], 0.8)

    def model() -> None:
        intercept, slope = sample("intercept", dist.StudentT(3, 0, 2.5)), sample("b", dist.Normal())
        sd, noise = sample("sd", dist.HalfNormal(1)), sample("noise", dist.HalfNormal(1))
        effect = sample("effect", dist.StudentT(4, 0, sd).expand([300]))
        sample("data", dist.Normal(intercept + slope * covariate + effect[group], noise), obs=data)

    return model


def bounded_rates() -> Program:
    """Beta–binomial rates, one for each of 70 experiments."""
    rng = np.random.default_rng(0)
    trials = rng.integers(10, 60, 70)
    data = rng.binomial(trials, rng.beta(3, 14, 70))

    def model() -> None:
        mean, size = sample("mean", dist.Uniform(0, 1)), sample("size", dist.Pareto(1, 1.5))
        rate = sample("rate", dist.Beta(mean * size, (1 - mean) * size).expand([70]))
        sample("data", dist.Binomial(trials, rate), obs=data)

    return model


def robust_trend() -> Program:
    rng = np.random.default_rng(0)
    data = np.cumsum(rng.normal(0, 0.2, 1000)) + 0.5 * rng.standard_t(4, 1000)

    def model() -> None:
        step, noise = sample("step", dist.HalfNormal(1)), sample("noise", dist.HalfNormal(1))
        level = sample("level", dist.GaussianRandomWalk(step, 1000))
        sample("data", dist.StudentT(4, level, noise), obs=data)

    return model


def meta_analysis() -> Program:
    rng = np.random.default_rng(0)
    size, risk = rng.integers(50, 2000, (2, 13)), rng.normal(-3, 1, 13)
    events = rng.binomial(size, special.expit([risk, risk + rng.normal(-0.7, 0.5, 13)]))

    def model() -> None:
        baseline = sample("baseline", dist.Normal(0, 5).expand([13]))
        effect = sample("overall", dist.Normal(0, 2)) + _effects("trial", 13)
        sample("control", dist.Binomial(size[0], logits=baseline), obs=events[0])
        sample("treated", dist.Binomial(size[1], logits=baseline + effect), obs=events[1])

    return model


def group_scales() -> Program:
    """The noise differs between twelve laboratories, and the mean does not."""
    rng, group, covariate, mean = _groups(12, 25, 0.0)
    data = rng.normal(1 + mean, np.exp(rng.normal(0, 0.5, 12))[group])

    def model() -> None:
        line = sample("intercept", dist.Normal(0, 5)) + sample("slope", dist.Normal()) * covariate
        log_scale = sample("log_noise", dist.Normal()) + _effects("laboratory", 12)[group]
        sample("data", dist.Normal(line, jnp.exp(log_scale)), obs=data)

    return model


def horseshoe() -> Program:
    """Regularised, as Piironen and Vehtari (2017) give it."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 50))
    data = rng.normal(design[:, :4] @ [2, -1.5, 1, 0.5])

    def model() -> None:
        noise, slab = sample("noise", dist.HalfNormal(2)), sample("slab", dist.InverseGamma(2, 8))
        overall = noise * sample("overall", dist.HalfCauchy(0.01))
        scale = overall * sample("local", dist.HalfCauchy(1).expand([50]))
        raw = sample("raw", dist.Normal().expand([50]))
        weights = raw * scale * jnp.sqrt(slab / (slab + scale**2))
        sample("data", dist.Normal(design @ weights, noise), obs=data)

    return model


def logistic_regression() -> Program:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 8))
    data = rng.logistic(design @ rng.normal(0, 0.5, 8) - 0.5) > 0

    def model() -> None:
        weights = sample("weights", dist.Normal(0, 2.5).expand([8]))
        logits = sample("intercept", dist.Normal(0, 5)) + design @ weights
        sample("data", dist.Bernoulli(logits=logits), obs=data)

    return model


def growth_curve() -> Program:
    """A logistic curve for each of 30 trees, with its own height and its own midpoint."""
    rng, (tree, year) = np.random.default_rng(0), np.divmod(np.arange(30 * 10), 10)
    height, middle = rng.normal(20, 3, 30), rng.normal(4, 0.6, 30)
    data = rng.normal(height[tree] * special.expit((year - middle[tree]) / 1.3), 0.8)

    def model() -> None:
        height = sample("tallness", dist.Normal(20, 10)) + _effects("height", 30, 5.0)
        middle = sample("age", dist.Normal(5, 3)) + _effects("middle", 30)
        pace, noise = sample("pace", dist.LogNormal()), sample("noise", dist.HalfNormal(2))
        curve = height[tree] * jax.nn.sigmoid((year - middle[tree]) / pace)
        sample("data", dist.Normal(curve, noise), obs=data)

    return model


def mixture() -> Program:
    rng = np.random.default_rng(0)
    data = np.where(rng.random(500) < 0.35, rng.normal(-1.5, 0.7, 500), rng.normal(1.5, 1, 500))

    def model() -> None:
        ordered = dist.transforms.OrderedTransform()
        means = sample(
            "means", dist.TransformedDistribution(dist.Normal(0, 2).expand([2]), ordered)
        )
        parts = dist.Normal(means, sample("sds", dist.LogNormal().expand([2])))
        which = dist.Categorical(sample("weights", dist.Dirichlet(2 * jnp.ones(2))))
        sample("data", dist.MixtureSameFamily(which, parts), obs=data)

    return model


def hidden_markov() -> Program:
    rng = np.random.default_rng(0)
    data = rng.normal(2.5 * (np.cumsum(rng.random(300) < 0.1) % 2), 1.0)

    def model() -> None:
        stay = sample("stay", dist.Beta(4, 1).expand([2]))
        means = sample("low", dist.Normal(0, 2)) + jnp.arange(2) * sample("gap", dist.Gamma(4, 2))
        moves = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))
        fits = dist.Normal(means, sample("noise", dist.LogNormal())).log_prob(data[:, None])

        def forward(log_state: jax.Array, fit: jax.Array) -> tuple:
            return jax.nn.logsumexp(log_state[:, None] + moves, axis=0) + fit, None

        last, _ = jax.lax.scan(forward, jnp.log(0.5) + fits[0], fits[1:])
        numpyro.factor("data", jax.nn.logsumexp(last))

    return model


def garch() -> Program:
    rng, data, variance = np.random.default_rng(0), np.zeros(500), 1.0
    for t in range(500):
        data[t] = rng.normal(0, variance**0.5)
        variance = 0.2 + 0.25 * data[t] ** 2 + 0.55 * variance

    def model() -> None:
        mean, floor = sample("mean", dist.Normal()), sample("floor", dist.HalfNormal(1))
        shock = sample("shock", dist.Uniform(0, 1))
        memory = sample("memory", dist.Uniform(0, 1 - shock))

        def step(variance: jax.Array, value: jax.Array) -> tuple:
            return floor + shock * (value - mean) ** 2 + memory * variance, variance

        sample("data", dist.Normal(mean, jnp.sqrt(jax.lax.scan(step, 1.0, data)[1])), obs=data)

    return model


def differential_equation() -> Program:
    """Logistic growth, as an equation for a solver."""
    times = np.linspace(0, 10, 20)
    data = np.random.default_rng(0).lognormal(np.log(5 / (1 + 9 * np.exp(-0.8 * times))), 0.1)

    def model() -> None:
        start, rate, most = sample("curve", dist.LogNormal(jnp.array([-1.0, 0.0, 1.5]), 0.5))
        path = odeint(lambda n, t: rate * n * (1 - n / most), start, times, rtol=1e-6, atol=1e-6)
        sample("data", dist.LogNormal(jnp.log(path), sample("noise", dist.HalfNormal(1))), obs=data)

    return model


def changepoints() -> Program:
    """A trend whose slope may change at 25 times, each with a Laplace prior."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 400)
    ramps = np.maximum(time[:, None] - np.linspace(0.03, 0.8, 25), 0)
    data = 0.3 + 0.5 * time + ramps[:, [6, 17]] @ [-1.5, 2.0] + rng.normal(0, 0.1, 400)

    def model() -> None:
        line = sample("level", dist.Normal(0, 5)) + sample("slope", dist.Normal(0, 5)) * time
        trend = line + ramps @ sample("changes", dist.Laplace(0, 0.3).expand([25]))
        sample("data", dist.Normal(trend, sample("noise", dist.HalfNormal(0.5))), obs=data)

    return model


MODELS: dict[str, Callable[[], Program]] = {
    "Student-t, 1,000 groups": student,
    "zero-inflated Poisson, 1,000 groups": zero_inflated,
    "censored Weibull, 1,000 groups": censored,
    "Laplace, 200 groups": laplace,
    "beta, 200 groups": beta,
    "skew-normal, 100 groups": skew_normal,
    "truncated normal, 100 groups": truncated,
    "clipped cloglog, crossed, 150 × 20": cloglog,
    "hurdle with two effects, 150 groups": hurdle,
    "mean and scale, 100 groups": location_and_scale,
    "categorical, 100 groups": categorical,
    "item response, 316 × 24": item_response,
    "Student-t effects, 300 groups": heavy_tailed_effects,
    "beta rates, 70 groups": bounded_rates,
    "Student-t around a random walk of 1,000": robust_trend,
    "binomial meta-analysis, 13 trials": meta_analysis,
    "scale with 12 group effects": group_scales,
    "regularised horseshoe, 50 predictors": horseshoe,
    "logistic regression, no groups": logistic_regression,
    "nonlinear growth curve, 30 groups": growth_curve,
    "mixture of two normals": mixture,
    "hidden Markov model": hidden_markov,
    "GARCH(1, 1)": garch,
    "differential equation": differential_equation,
    "25 Laplace changepoints": changepoints,
}

"""We read a model as its own library does, and refuse it where we do not."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpyro import handlers, sample
from numpyro.infer.util import potential_energy
from pytensor.graph import Apply, Op
from scipy import stats

import marco
from marco.runtime._constants import own_constants

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

GROUP = np.arange(12) % 4
DOSE = np.linspace(-1, 1, 12)
COUNTS = np.array([1, 3, 2, 1, 4, 2, 1, 1, 5, 2, 3, 1])
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)


def seeds(quick, every):
    marks = (pytest.mark.slow, pytest.mark.whole)
    return [pytest.param(seed, marks=marks[seed >= quick]) for seed in range(every)]


def chooser(seed):
    rng = np.random.default_rng(seed)
    return lambda *options: options[rng.integers(len(options))]


def generated_numpyro(seed):
    """Hyperparameters under any handler, group effects, a likelihood and a branch."""
    pick = chooser(seed)

    def handler():
        return pick(
            contextlib.nullcontext(),
            handlers.scale(scale=pick(0.5, 3.0)),
            handlers.scope(prefix="part"),
            handlers.mask(mask=True),
        )

    u = sample("u", dist.StudentT(5))
    with handler():
        positive = dist.HalfNormal(1), dist.Gamma(2), dist.Uniform(0.1, 2 + u**2), dist.Beta(2, 2)
        sd = sample("sd", pick(*positive, dist.TruncatedNormal(u, 1, low=0.1)))
    with handler(), numpyro.plate("pair", 2):
        ordered = dist.TransformedDistribution(
            dist.Normal().expand([3]).to_event(1), dist.transforms.OrderedTransform()
        )
        shaped = dist.Dirichlet(np.ones(3)), dist.LKJCholesky(2), dist.VonMises(u, 1), ordered
        extra = sample("extra", pick(*shaped)).ravel()[-1]
    with handler():
        effects = pick(
            lambda: dist.Normal(extra, sd).expand([4]),
            lambda: dist.ZeroSumNormal(sd, (4,)),
            lambda: dist.CAR(extra, jnp.tanh(u) / 2, 1 / sd, RING),
            lambda: dist.GaussianRandomWalk(sd, 4),
            lambda: dist.MultivariateNormal(extra, sd * (3 * np.eye(4) + RING)),
        )
        eta = sample("effect", effects())[GROUP] + jnp.where(u > 0, u, 0.0) * DOSE
    with handler(), handlers.mask(mask=pick(True, DOSE < 0.5)):
        likelihood = pick(
            lambda: dist.Normal(eta, jnp.where(u > 0.2, sd, 1.0)),
            lambda: dist.LogNormal(eta, sd),
            lambda: dist.Poisson(jnp.exp(eta)),
            lambda: dist.Binomial(6, logits=eta),
        )
        sample("data", likelihood(), obs=COUNTS)
    numpyro.factor("branch", jax.lax.cond(u < -0.3, lambda: -sd, lambda: jnp.sin(extra)))


def generated_pymc(seed):
    pick = chooser(seed)
    with pm.Model(check_bounds=pick(True, True, False)) as model:
        u = pm.StudentT("u", nu=5)
        sd = pick(
            lambda: pm.HalfNormal("sd"),
            lambda: pm.Gamma("sd", 2, 1),
            lambda: pm.Uniform("sd", 0.1, 2 + u**2),
            lambda: pm.TruncatedNormal("sd", u, 1, lower=0.1),
        )()
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
        extra = pick(
            lambda: pm.Dirichlet("extra", np.ones(3)),
            lambda: pm.Beta("extra", 2, 3, shape=2),
            lambda: pm.Normal("extra", shape=3, **ordered),
            lambda: pm.NormalMixture("extra", [0.3, 0.7], [u, 1], sigma=[sd, 1], shape=1),
        )()[-1]
        effect = pick(
            lambda: pm.Normal("effect", extra, sd, shape=4),
            lambda: pm.ZeroSumNormal("effect", sd, shape=4),
            lambda: pm.MvNormal("effect", extra * np.ones(4), sd * (3 * np.eye(4) + RING)),
            lambda: pm.GaussianRandomWalk("effect", 0, sd, init_dist=pm.Normal.dist(), shape=4),
        )()
        eta = effect[GROUP] + pm.math.switch(u > 0, u, 0.0) * pm.Data("dose", DOSE)
        pick(
            lambda: pm.Normal("data", eta, pm.math.switch(u > 0.2, sd, 1.0), observed=COUNTS),
            lambda: pm.LogNormal("data", eta, sd, observed=COUNTS),
            lambda: pm.Poisson("data", pm.math.exp(eta), observed=COUNTS),
            lambda: pm.Binomial("data", 6, logit_p=eta, observed=COUNTS),
        )()
        term = pick(pm.Exponential.dist(u), pm.Normal.dist(extra, u), pm.Gamma.dist(u, sd))
        pm.Potential("branch", pm.math.switch(u > 0, pm.logp(term, 1.0), -sd))
    return model


def assert_joint_is(model, expected, shapes):
    rng, y_names = np.random.default_rng(0), jax.eval_shape(model.init, jax.random.key(0))
    for u in (-2.0, -0.1, 0.1, 2.0):
        point = {name: rng.normal(size=shape) for name, shape in shapes.items()} | {
            "u": np.array(u)
        }
        x, y = ({n: v for n, v in point.items() if (n in y_names) == side} for side in (0, 1))
        assert np.isfinite(value := float(expected(point)))
        assert float(model.log_joint(x, y)) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_a_generated_numpyro_model_has_numpyros_density(seed):
    def unconstrained():
        trace = handlers.trace(handlers.seed(generated_numpyro, 0)).get_trace(seed)
        latent = {n: s for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
        return {n: dist.biject_to(s["fn"].support).inv(s["value"]) for n, s in latent.items()}

    model = marco.from_numpyro(generated_numpyro, seed)
    with jax.enable_x64(True), own_constants():
        shapes = {name: like.shape for name, like in jax.eval_shape(unconstrained).items()}
        expected = jax.jit(lambda point: -potential_energy(generated_numpyro, (seed,), {}, point))
        assert_joint_is(model, expected, shapes)


@pytest.mark.parametrize("seed", seeds(1, 20))
def test_a_generated_pymc_model_has_pymcs_density(seed):
    source = generated_pymc(seed)
    model, names = (
        marco.from_pymc(source),
        {v.name: rv.name for v, rv in source.values_to_rvs.items()},
    )
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        logp, start = source.compile_logp(mode="FAST_COMPILE"), source.initial_point()
        shapes = {names[name]: value.shape for name, value in start.items()}
        assert_joint_is(model, lambda point: logp({n: point[names[n]] for n in start}), shapes)


def test_a_scale_applies_to_the_jacobian_as_it_does_in_nuts():
    def program():
        with handlers.scale(scale=0.5):
            sample("scaled", dist.HalfNormal(1))
        sample("plain", dist.HalfNormal(1))
        sample("data", dist.Normal(sample("level", dist.Normal()), 1), obs=np.zeros(2))

    prior = stats.halfnorm.logpdf(np.exp(0.7)) + 0.7
    data = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf([0, 0])
    found = marco.from_numpyro(program).log_marginal({"scaled": 0.7, "plain": 0.7})
    assert float(found) == pytest.approx(1.5 * prior + data, abs=1e-10)


@pytest.mark.slow
def test_a_check_of_a_parameter_counts_only_in_a_branch_that_is_taken():
    with pm.Model() as source:
        u = pm.Normal("u")
        pm.Normal("data", pm.Normal("level"), 1, observed=0.0)
        pm.Potential("guarded", pm.math.switch(u > 0, pm.logp(pm.Exponential.dist(u), 1.0), 0.0))
        pm.Potential("unguarded", pm.logp(pm.Bernoulli.dist(u / 8 + 0.5), 1))  # for |u| < 4
    model = marco.from_pymc(source, marginalize=["level"])
    for u, term in {-1.0: 0.0, 2.0: np.log(2) - 2, 5.0: -np.inf}.items():
        exact = stats.norm.logpdf([u, 0], 0, [1, 2**0.5]).sum() + term + np.log(u / 8 + 0.5)
        assert float(model.log_marginal({"u": u})) == pytest.approx(exact)


class Doubled(Op):
    """Its JAX version will be off by `error`."""

    __props__ = ("error",)

    def __init__(self, error):
        self.error = error

    def make_node(self, value):
        return Apply(self, [value], [value.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])


def with_far_branch(error):
    from marco.frontends.pymc import _graphs  # noqa: F401, I001 (PyTensor's import turns 64-bit on)
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Doubled)(lambda op, **_: lambda value: 2 * value + op.error)
    with pm.Model() as model:
        u = pm.Normal("u", 0, 30)
        pm.Normal("data", pm.Normal("level"), 1, observed=0.0)
        pm.Potential("far", pt.switch(u > 40, Doubled(error)(pt.sin(u)), 0.0))
        # Without PyTensor's rewrites, this overflows at such a u.
        pm.Potential("soft", 99 * u - pt.log(1 + pt.exp(99 * u)))
    return model


@pytest.mark.slow
def test_a_difference_from_pymc_is_found_in_a_far_branch():
    with pytest.raises(
        ValueError, match=r"MarCo reads .* for site 'far'.* in PyMC, at .*u = [4-9]"
    ):
        marco.from_pymc(with_far_branch(0.01), ["level"])
    marco.from_pymc(with_far_branch(0.0), ["level"])


def test_a_difference_from_numpyro_is_refused(monkeypatch):
    def program():
        field = sample("field", dist.CAR(0.0, sample("rho", dist.Uniform(-1, 1)), 1.0, RING))
        sample("data", dist.Normal(field), obs=np.ones(4))

    def changed(self, value, original=dist.CAR.log_prob):
        return original(self, value) + jnp.where(self.correlation < -0.9, 1.0, 0.0)

    monkeypatch.setattr(dist.CAR, "log_prob", changed)
    with pytest.raises(ValueError, match=r"MarCo reads .* for site 'field' \(CAR\).* in NumPyro"):
        marco.from_numpyro(program)

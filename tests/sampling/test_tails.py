"""A marginal that does not fall off is named, and one that falls off slowly is not."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample

import marco
from marco.kernels._target import Settings
from marco.methods._job import Job
from marco.runtime._runtime import Runtime
from marco.sampling._inspection import inspected
from marco.sampling._tails import endless_tails

pytestmark = pytest.mark.usefixtures("quick_compilation")

WEAK = np.array([12.0, -5, 3, 20, -9, 1])
REAL, POSITIVE = (
    dist.ImproperUniform(c, (), ()) for c in (dist.constraints.real, dist.constraints.positive)
)


def schools(prior, effect, logarithm=True, tie=0.0):
    def program():
        scale = sample("scale", prior)
        factor("tie", -tie * scale**2)
        mu = sample("mu", REAL)
        a = sample(
            "a", dist.Normal(mu, jnp.exp(scale) if logarithm else scale).expand([len(effect)])
        )
        sample("effect", dist.Normal(a, 10.0), obs=effect)

    return marco.from_numpyro(program, marginalize=["a", "mu"])


def warned(model, centre, sd):
    """What the search makes of draws with this centre and sd."""
    with inspected(model, runtime := Runtime(), ()) as layout:
        job = Job(model, layout, Settings(0, 1, 1, 1), runtime, None)
        draws = centre + sd * np.array([[-1.0], [1.0]])
        return " ".join(endless_tails(job, job.marginal(), np.array([centre]), draws))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["auto", pytest.param("rwm", marks=pytest.mark.whole)])
def test_a_flat_prior_on_a_log_scale_is_named(kernel):
    model = schools(REAL, WEAK)
    with pytest.warns(marco.ConvergenceWarning, match="seems improper.*'scale'"):
        marco.sample(model, kernel=kernel, chains=2, warmup=300, draws=300)


def test_a_flat_prior_on_the_scale_itself_gains_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        marco.sample(schools(POSITIVE, WEAK, logarithm=False))


@pytest.mark.parametrize(
    ("arguments", "centre", "sd", "words"),
    [
        ((REAL, 100 * WEAK), 7.0, 0.3, "does not fall off"),  # a plateau that no chain would find
        ((POSITIVE, WEAK[:2], False), 3.0, 2.0, "does not fall off"),  # too few groups
        ((dist.Normal(0, 1e4), WEAK), -100.0, 90.0, "double precision"),
        ((dist.Normal(0, 1e4), 100 * WEAK), 7.0, 0.3, ""),
        ((REAL, WEAK, True, 0.01), -3.0, 4.0, ""),  # the factor is its prior
    ],
)
def test_derived_tails(arguments, centre, sd, words):
    found = warned(schools(*arguments), centre, sd)
    assert words in found
    assert bool(found) == bool(words)


@pytest.mark.parametrize(
    ("density", "centre", "sd", "endless"),
    [
        (lambda y: -jnp.log1p(jnp.exp(y)), -5.0, 3.0, True),
        (lambda y: -0.5 * jnp.log1p(y**2), 0.0, 30.0, True),
        (lambda y: -jnp.log1p(jnp.exp(-2 * y)) - 2 * y + 0 * jnp.exp(-2 * y), -20.0, 9.0, True),
        (lambda y: -jnp.log1p(y**2), 0.0, 30.0, False),
        (lambda y: -0.6 * jnp.log1p(y**2), 0.0, 1e3, False),
        (lambda y: -((y / 1e7) ** 2), 0.0, 1e7, False),
        (lambda y: jnp.where(jnp.abs(y) < 360, 0.0, -jnp.inf), 0.0, 200.0, False),
        (lambda y: 8 * jnp.log(y) - y / 40, 320.0, 120.0, False),
    ],
)
def test_hand_written_tails(density, centre, sd, endless):
    assert (
        bool(warned(marco.Model(density, print, lambda key: jnp.zeros(())), centre, sd)) == endless
    )

"""Fields on graphs have the marginals that dense algebra gives them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import sparse, stats
from support.forms import differences, grid_edges

import marco
from marco.frontends.numpyro._distributions import rewritten
from marco.solvers.sparse import _determinant

pytestmark = pytest.mark.usefixtures("quick_compilation")

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
RNG = np.random.default_rng(0)


def adjacency(side):
    edges = grid_edges(side)
    half = sparse.csr_matrix((RNG.uniform(0.5, 2, len(edges)), edges.T), shape=(side**2,) * 2)
    return half + half.T


def state_space(r, **options):
    transition = jnp.array([[r, 0.2], [0.0, 0.9]])
    return dist.GaussianStateSpace(8, transition, **options)


WEIGHTS, POSITIVE = adjacency(4), np.array([[2.0, 0.0], [0.3, 1.0]])
DISTRIBUTIONS = {
    "sparse CAR": lambda r: dist.CAR(0.3, r, 2.0, WEIGHTS, is_sparse=True).expand([3]),
    "dense CARs": lambda r: dist.CAR(np.ones(16), r * np.array([1, -1, 0.2]), 2, WEIGHTS.toarray()),
    "a root": lambda r: state_space(r, scale_tril=r * POSITIVE, initial_value=np.eye(3, 2)),
    "precisions": lambda r: state_space(r, precision_matrix=np.eye(2) * np.ones((3, 1, 1)) / r),
}


@pytest.mark.parametrize(
    "name", [*list(DISTRIBUTIONS)[:-1], pytest.param("precisions", marks=pytest.mark.whole)]
)
def test_our_density_and_its_slope_are_numpyros(name, monkeypatch):
    monkeypatch.setattr(_determinant, "MAX_DENSE", 10)
    value = RNG.normal(size=(3, 16) if "CAR" in name else (3, 8, 2))

    def both(r):
        return jnp.stack(
            [
                rewritten(DISTRIBUTIONS[name](r)).log_prob(value),
                DISTRIBUTIONS[name](r).log_prob(value),
            ]
        )

    with jax.enable_x64(True):
        values, slopes = jax.device_get(jax.jit(lambda r: jax.jvp(both, (r,), (1.0,)))(0.95))
    np.testing.assert_allclose(*values, rtol=1e-11)
    np.testing.assert_allclose(*slopes, rtol=1e-6)


def test_a_car_too_large_for_numpyro_matches_its_spectrum():
    """On a torus the covariance is diagonal in Fourier space."""
    side = 48
    ring = sparse.csr_matrix(np.roll(np.eye(side), 1, 0) + np.roll(np.eye(side), -1, 0))
    data = RNG.normal(size=(side, side))

    def car():
        rho = jnp.tanh(sample("rho", FLAT))
        field = sample("field", dist.CAR(0.0, rho, 2.0, sparse.kronsum(ring, ring), is_sparse=True))
        sample("data", dist.Normal(field, 0.5), obs=data.ravel())

    model, waves = marco.from_numpyro(car), 2 * np.cos(2 * np.pi * np.arange(side) / side)
    for rho in (0.999, -0.6):
        variances = 0.25 + 1 / (2 * (4 - rho * (waves[:, None] + waves)))
        exact = stats.norm.logpdf(np.abs(np.fft.fft2(data)) / side, 0, np.sqrt(variances)).sum()
        assert float(model.log_marginal({"rho": np.arctanh(rho)})) == pytest.approx(exact, abs=1e-6)


MAINLAND, SIZE = 256, 256 + 81
EDGES = np.concatenate([grid_edges(16), MAINLAND + grid_edges(9)])
DATA = 10 + RNG.normal(size=MAINLAND)


def bym(island_sum):
    """A flat intercept, and an island with no data."""
    smooth, rough = jnp.exp(sample("y", FLAT.expand([2])))
    field = sample("field", FLAT.expand([SIZE]))
    numpyro.factor("edges", -jnp.sum((field[EDGES[:, 0]] - field[EDGES[:, 1]]) ** 2) / smooth / 2)
    sums = jnp.stack([field[:MAINLAND].sum(), island_sum * field[MAINLAND:].sum()])
    numpyro.factor("sums", -jnp.sum(sums**2) / 0.01 / 2)
    own = sample("own", dist.Normal(0, jnp.sqrt(rough)).expand([MAINLAND]))
    sample("data", dist.Normal(sample("intercept", FLAT) + field[:MAINLAND] + own), obs=DATA)


def test_an_intrinsic_field_with_a_flat_intercept_and_an_empty_island():
    model = marco.from_numpyro(bym, 1.0, marginalize=["field", "own", "intercept"])
    assert "correction of rank 2" in str(model)
    smooth, rough, on_land = 0.5, 0.2, np.arange(SIZE) < MAINLAND
    prior = np.vstack([differences(EDGES, SIZE) / smooth**0.5, on_land / 0.1, ~on_land / 0.1])
    seen = np.column_stack([np.eye(MAINLAND, SIZE), np.ones(MAINLAND)])
    rows = np.vstack([np.pad(prior, [(0, 0), (0, 1)]), seen / (1 + rough) ** 0.5])
    targets = np.append(np.zeros(len(prior)), DATA / (1 + rough) ** 0.5)
    [misfit] = np.linalg.lstsq(rows, targets)[1]
    volume = -np.linalg.slogdet(rows.T @ rows / (2 * np.pi))[1]
    exact = (volume - misfit - MAINLAND * np.log(2 * np.pi * (1 + rough))) / 2
    assert float(model.log_marginal({"y": np.log([smooth, rough])})) == pytest.approx(
        exact, abs=1e-7
    )


def test_an_island_that_nothing_pins_down_is_named():
    with pytest.raises(ValueError, match=r"improper: .*'field' \(element \[(2[5-9]|3\d)\d\]\)"):
        marco.from_numpyro(bym, 0.0, marginalize=["field", "own", "intercept"])


def test_effects_that_sum_to_zero_cost_a_low_rank_correction():
    groups = 3000
    data = RNG.normal(size=(2, groups))

    def effects():
        effect = sample("effect", dist.ZeroSumNormal(jnp.exp(sample("y", FLAT)), (groups,)))
        sample("data", dist.Normal(effect), obs=data)

    model, means = marco.from_numpyro(effects), data.mean(axis=0) * 2**0.5
    assert "correction" in str(model)
    variance = 1 + 2 * np.exp(2 * -0.4)
    squares = np.sum(data**2) - (1 - 1 / variance) * np.sum((means - means.mean()) ** 2)
    exact = -(squares + (groups - 1) * np.log(variance) + data.size * np.log(2 * np.pi)) / 2
    assert float(model.log_marginal({"y": -0.4})) == pytest.approx(exact, abs=1e-6)

"""Groups are found, cost what they should, and change no number."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import sample
from support.oracle import gaussian_parts, start_at_zero

import marco
from marco.routes._derivation import Derivation
from marco.runtime._traces import trace_wide
from marco.solvers import _choice
from marco.solvers._interface import Plan
from marco.solvers.blocked import _blocked, _elimination
from marco.solvers.blocked._reduction import BORDER

pytestmark = pytest.mark.usefixtures("quick_compilation")


def unreduced(form, budget):
    """The oracle for the structured path: one dense block, with every row kept."""
    group = np.full(sum(form.parts.values()), BORDER)
    return Plan(0, lambda: _blocked.blocked_solver(form, group))


def blocks(derivation, y_size):
    """The shapes of each block's rows and pivots."""
    solver = derivation.solver
    with jax.enable_x64(True):
        shapes = jax.eval_shape(
            lambda y: solver.factorise(y).workings(np.zeros(len(solver.live))), np.zeros(y_size)
        )
    return list(zip(*shapes[:2], strict=True))


def derive(log_joint, shapes, y_size, dense=False):
    x_like = {name: np.zeros(shape) for name, shape in sorted(shapes.items())}
    trace, _ = trace_wide(log_joint, x_like, np.zeros(y_size))
    solvers = [unreduced] if dense else _choice.SOLVERS
    with jax.enable_x64(True), mock.patch.object(_choice, "SOLVERS", solvers):
        return Derivation(trace, dict(sorted(shapes.items())), ["it"])


def random_model(seed, width, fixed, second):
    """Unequal groups, some empty, with options drawn from the seed."""
    rng = np.random.default_rng(seed)
    groups, (centred, bilinear, nonlinear_mean, row_noise) = 14, rng.random(4) < 0.5
    group = np.repeat(np.arange(groups), rng.geometric(0.15, groups) - 1)
    other = {"crossed": rng.integers(0, 3, len(group)), "nested": group // 5, None: None}[second]
    design, slopes = (rng.normal(size=(len(group), k)) for k in (fixed, width))
    design *= rng.random(design.shape) < 0.7
    data, weights, mix = *rng.normal(size=(2, len(group))), np.tri(width)

    def log_joint(x, y):
        root = mix * y[0] + jnp.eye(width) * jnp.exp(y[1])
        offset = x["b"] - x["mu"] if centred else x["b"]
        prior = offset @ (root @ root.T) * offset if bilinear else (offset @ root) ** 2
        effects = x["b"] if centred else x["mu"] + x["b"] @ root.T
        mean = design @ x["beta"] + jnp.sum(slopes * effects[group], axis=1)
        mean += jnp.sin(y[2] * weights) if nonlinear_mean else y[2] * weights
        mean += 0 if other is None else x["c"][other]
        noise = jnp.exp(y[3] * weights if row_noise else y[3:][group % 2]) * (1 + weights**2)
        rest = sum(jnp.sum(x[name] ** 2 - x[name] * y[0]) for name in ("mu", "beta", "c"))
        return -(prior.sum() + rest) / 2 + jax.scipy.stats.norm.logpdf(data, mean, noise).sum()

    return log_joint, {"b": (groups, width), "beta": (fixed,), "c": (3,), "mu": (width,)}


def compare_with_dense(seed, width, fixed, second):
    log_joint, shapes = random_model(seed, width, fixed, second)
    y = [np.random.default_rng(seed).uniform(-0.5, 0.5, 5)]
    found = []
    for dense, many in ((True, 100), (False, 100), (False, 2)):
        derivation = derive(log_joint, shapes, 5, dense)
        assert (len(blocks(derivation, 5)) == 1) == dense

        def run(noise, y, derivation=derivation):
            draws = jax.vmap(derivation.conditional, (0, None))(noise, y)
            flat = jnp.hstack([leaf.reshape(len(noise), -1) for leaf in draws])
            return derivation.log_marginal(y), flat

        # A draw is affine in its noise, so unit vectors give the mean and covariance exactly.
        # Few groups take the path of many too, whatever their rows.
        limits = {"_MANY_GROUPS": many, "_UNROLLED_CELLS": 10**6}
        with jax.enable_x64(True), mock.patch.multiple(_elimination, **limits):
            size = len(derivation.solver.live)
            value, draws = jax.tree.map(np.asarray, jax.jit(run)(np.eye(size + 1, size, -1), y))
        found.append((value, draws[0], (draws[1:] - draws[0]).T @ (draws[1:] - draws[0])))
    for dense, *grouped in zip(*found, strict=True):
        np.testing.assert_allclose(grouped, [dense, dense], rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", [(0, 2, 2, "crossed"), (1, 9, 0, "nested")])
def test_the_grouped_path_equals_the_dense_one(case):
    compare_with_dense(*case)


@pytest.mark.whole
@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    width=st.sampled_from([2, 1, 3, 9]),
    fixed=st.sampled_from([2, 0, 7]),
    second=st.sampled_from(["crossed", "nested", None]),
)
def test_the_grouped_path_equals_the_dense_one_on_random_models(seed, width, fixed, second):
    compare_with_dense(seed, width, fixed, second)


@pytest.mark.slow
def test_draws_and_gradients_follow_the_oracle():
    log_joint, shapes = random_model(3, 2, 2, "crossed")
    x_like = {name: np.zeros(shape) for name, shape in shapes.items()}
    model = marco.from_joint(log_joint, x_like, lambda key: np.zeros(5))
    y, step = np.linspace(-0.4, 0.4, 5), 1e-4 * np.cos(np.arange(5))
    (_, mean, precision), above, below = gaussian_parts(log_joint, x_like, [y, y + step, y - step])
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 20_000)
        draws = jax.jit(jax.vmap(model.sample_conditional, (0, None)))(keys, y)
        slope = np.asarray(jax.jit(jax.grad(model.log_marginal))(y)) @ step
    assert slope == pytest.approx((above[0] - below[0]) / 2, rel=1e-4)
    flat = np.hstack([np.reshape(draws[name], (len(keys), -1)) for name in sorted(shapes)])
    white = (flat - mean) @ np.linalg.cholesky(precision)
    error = len(keys) ** -0.5
    assert np.abs(white.mean(axis=0)).max() < 4.5 * error
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2) * error


@pytest.mark.parametrize("dense", [True, False])
def test_a_solve_inverts_the_oracles_precision(dense):
    log_joint, shapes = random_model(3, 2, 2, "crossed")
    y, x_like = np.linspace(-0.4, 0.4, 5), {name: np.zeros(shape) for name, shape in shapes.items()}
    [(_, mean, precision)] = gaussian_parts(log_joint, x_like, [y])
    solver = derive(log_joint, shapes, 5, dense).solver
    with jax.enable_x64(True):
        solved = jax.jit(lambda y: solver.factorise(y).solve(precision @ mean))(y)
    np.testing.assert_allclose(solved, mean, atol=1e-8)


def test_wide_groups_make_no_batched_lapack_call():
    """Two such calls at once, from the sampler's threads, deadlock on two cores."""
    derivation = derive(*random_model(0, 9, 2, None), 5)
    width, groups = blocks(derivation, 5)[0][1].shape
    assert width == 9 < groups
    with jax.enable_x64(True):
        trace = str(jax.make_jaxpr(jax.grad(derivation.log_marginal))([np.zeros(5)]))
    shapes = re.findall(r"f64\[([\d,]+)\] = (?:cholesky|triangular_solve)", trace)
    assert "9,9" in shapes
    assert not [shape for shape in shapes if shape.startswith(f"{groups},")]


def cells(derivation, y_size):
    return sum(rows.values.size for rows, _ in blocks(derivation, y_size)[:-1])


def intercepts(sizes, one_hot=False, rescale=lambda y, group: jnp.exp(y[0])):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(len(sizes)), sizes)
    time, data = rng.normal(size=(2, len(group)))

    def log_joint(x, y):
        beta, b = x["x"][:2], x["x"][2:]
        mean = beta[0] + beta[1] * time + (np.eye(len(sizes))[group] @ b if one_hot else b[group])
        residual = (data - mean - y[1] * time**2) / rescale(y, group)
        return -(residual @ residual + jnp.exp(y[2]) * b @ b) / 2

    return derive(log_joint, {"x": (len(sizes) + 2,)}, 3)


def test_an_evaluation_is_linear_in_the_groups_and_free_of_the_rows():
    base = cells(intercepts([5] * 300), 3)
    assert base < 10 * 300
    assert cells(intercepts([100] * 300), 3) == base
    assert cells(intercepts([5] * 299 + [20_000]), 3) == base
    assert cells(intercepts([5] * 300, one_hot=True), 3) == base
    assert cells(intercepts([5] * 3000), 3) <= 10 * base
    by_arm = intercepts([100] * 300, rescale=lambda y, g: jnp.exp(y[0] + y[1] * (g % 2)))
    assert cells(by_arm, 3) < 2 * base


def test_one_huge_group_does_not_pad_the_others():
    def by_row(y, group):
        return jnp.exp(y[0] * np.linspace(0, 1, len(group)))

    assert cells(intercepts([2] * 2000 + [5000], rescale=by_row), 3) < 100_000


def test_a_link_that_vanishes_at_the_start_is_kept():
    def log_joint(x, y):
        return -(x @ x + jnp.where(y > 30, jnp.sum(jnp.diff(x) ** 2), 0.0)) / 2

    model = marco.from_joint(log_joint, np.zeros(40), start_at_zero)
    steps = np.diff(np.eye(40), axis=0)
    exact = -np.linalg.slogdet(np.eye(40) + steps.T @ steps)[1] / 2
    assert float(model.log_marginal(31.0) - model.log_marginal(0.0)) == pytest.approx(exact)


@pytest.mark.slow
def test_past_the_size_limit_the_dense_path_refuses():
    def tied(x, y):
        return -jnp.sum(jnp.broadcast_to(x, (300, 5000)).sum(axis=1) ** 2)

    with pytest.raises(ValueError, match=r"too large: the 5,000 elements of 'x' are tied"):
        marco.from_joint(tied, np.zeros(5000), start_at_zero)

    def process(t):
        covariance = jnp.exp(-((t[:, None] - t) ** 2) / sample("length", dist.LogNormal()))
        sample("f", dist.MultivariateNormal(0.0, covariance + jnp.eye(len(t))))

    with pytest.raises(ValueError, match="too large: the 200,000 elements of 'f'"):
        marco.from_numpyro(process, jnp.zeros(200_000), marginalize=["f"])

    def whitened(x, y):
        t = jnp.arange(200_000.0)
        return -jnp.sum((jnp.linalg.cholesky(jnp.exp(y - (t[:, None] - t) ** 2)) @ x) ** 2)

    with pytest.raises(ValueError, match=r"too large.*'x': 200,000"):
        marco.from_joint(whitened, np.zeros(200_000), start_at_zero)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((None, 0.0, start_at_zero), TypeError, "`log_joint` is a NoneType"),
        ((lambda x, y: y, 0.0, 0.0), TypeError, "`init` is a float"),
        ((lambda x, y: y, (3, 2), start_at_zero), ValueError, r"'x\[0\]' has the type int"),
        ((lambda x, y: y, {}, start_at_zero), ValueError, "no elements"),
        ((lambda x, y: -x * x, 0.0, lambda key: {"k": 1}), ValueError, "'k'.*discrete"),
        ((lambda x, y: -x * x, np.zeros(2), start_at_zero), ValueError, "one real number"),
        (
            (lambda x, y: jnp.log(y - 99) - x * x, 0.0, start_at_zero),
            ValueError,
            "not finite at any",
        ),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        marco.from_joint(*arguments)

"""Large Gaussian models from a polynomial and conjugate gradients, against dense algebra."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

import marco
from marco.routes.gaussian import _interpolated
from marco.solvers import _perturbation
from marco.solvers.sparse import _inline, _system

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:R-hat is 1.01"),
]

ROWS, LEVELS = 4000, {"student": 260, "lecturer": 120, "department": 3}
RUN = {"chains": 2, "draws": 1000, "progress": False}
RNG = np.random.default_rng(0)
CODES = [RNG.integers(count, size=ROWS) for count in LEVELS.values()]
DESIGN = np.hstack([np.eye(count)[c] for count, c in zip(LEVELS.values(), CODES, strict=True)])
SIZES = list(LEVELS.values())


def simulated(sds):
    rng = np.random.default_rng(1)
    return DESIGN @ rng.normal(0, np.repeat(sds, SIZES)) + rng.normal(size=ROWS)


def crossed(data, centred):
    """The students' effects nearly sum to zero, which makes one long row."""
    sds, mean = sample("sds", dist.HalfNormal(1).expand([4])), 0.0
    for sd, (name, count), code in zip(sds, LEVELS.items(), CODES, strict=False):
        effect = sample(name, dist.Normal(0, sd if centred else 1).expand([count]))
        effect = effect if centred else sd * effect
        mean += effect[code]
        if name == "student":
            factor("sum", -(jnp.sum(effect) ** 2) / 2)
    sample("data", dist.Normal(mean, sds[3]), obs=data)


def errors(result, data, centred):
    """Of log p(y) at some draws, and those draws of x when whitened."""
    posterior, gram, found, white = result.posterior, DESIGN.T @ DESIGN, [], []
    x = np.concatenate([posterior[name].values for name in LEVELS], axis=2)
    is_student = np.repeat([1.0, 0, 0], SIZES)
    for place in list(np.ndindex(x.shape[:2]))[::16]:
        sds = posterior["sds"].values[place]
        scales = np.repeat(sds[:3], SIZES)
        precision = gram / sds[3] ** 2 + np.diag(scales**-2.0) + np.outer(is_student, is_student)
        root = np.linalg.cholesky(precision)
        half = np.linalg.solve(root, DESIGN.T @ data / sds[3] ** 2)
        value = (half @ half - data @ data / sds[3] ** 2) / 2 - np.log(
            np.diagonal(root) * scales
        ).sum()
        value += np.sum(np.log(sds) + stats.halfnorm.logpdf(sds)) - ROWS * np.log(sds[3])
        found.append(result.sample_stats["lp"].values[place] - value)
        white.append((x[place] * (1 if centred else scales)) @ root - half)
    return np.array(found), np.array(white)


def assert_right(result, data, centred, tolerance):
    of_values, white = errors(result, data, centred)
    assert np.ptp(of_values) < tolerance
    for part in (white, white[:, -3:]):  # the three departments would be lost among the rest
        assert abs(part.mean()) < 4 / np.sqrt(part.size)
        assert abs(np.mean(part**2) - 1) < 4 * np.sqrt(2 / part.size)


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(_interpolated, "_MOST_SHARE", np.inf)
    monkeypatch.setattr(_inline, "MOST_OPERATIONS", -1)


DATA = simulated([0.5, 0.4, 0.3])


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_inline, "MOST_OPERATIONS", -1)
        return marco.from_numpyro(crossed, DATA, True)


def test_a_factor_of_three_levels_takes_few_factorisations(model, monkeypatch):
    calls, factorise = [], _system.System.factorise
    monkeypatch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
    result = marco.sample(model, **RUN)
    attrs = result.posterior.attrs
    assert (attrs["solver"], "polynomial" in attrs["tolerance"]) == ("sparse", True)
    assert 0 < attrs["log_marginal_error"] < _interpolated.TOLERANCE
    assert 0 < attrs["solve_error"] < _perturbation.TOLERANCE
    assert len(calls) < 1000
    assert_right(result, DATA, True, _interpolated.TOLERANCE)


@pytest.mark.whole
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("sds", [(0.5, 0.0, 0.3), (0.5, 0.4, 0.0), (0.5, 0.4, 0.3)], ids=str)
def test_it_matches_the_exact_path(sds, centred):
    model = marco.from_numpyro(crossed, data := simulated(sds), centred)
    ours, exact = (marco.sample(model, progress=False, kernel=k) for k in ("auto", "independence"))
    assert "tolerance" not in exact.posterior.attrs
    if sds[2]:  # three levels that also have no effect may need too many terms, and fall back
        assert "tolerance" in ours.posterior.attrs
    assert_right(ours, data, centred, _interpolated.TOLERANCE)
    for power in (1, 2):
        logs = [np.log(one.posterior["sds"].values) ** power for one in (ours, exact)]
        error = np.hypot(*(marco.diagnose(one).mcse_mean for one in logs))
        assert (np.abs(np.mean(logs[0] - logs[1], axis=(0, 1))) < 4 * error).all()


def tilt_the_polynomial(patch):
    fit = _interpolated.fit_accurately

    def badly(*arguments):
        found = fit(*arguments)
        found.coefficients[1:] *= 1.02
        return found

    patch.setattr(_interpolated, "fit_accurately", badly)


def stop_the_solves_early(patch):
    solve = _perturbation.conjugate_gradients
    patch.setattr(_perturbation, "conjugate_gradients", lambda *a: solve(*a[:3], 0.1, *a[4:]))


def find_no_polynomial(patch):
    patch.setattr(_interpolated, "fit_accurately", lambda *arguments: None)


@pytest.mark.parametrize(
    "spoil",
    [
        tilt_the_polynomial,
        pytest.param(stop_the_solves_early, marks=pytest.mark.whole),
        pytest.param(find_no_polynomial, marks=pytest.mark.whole),
    ],
)
def test_where_a_check_fails_the_run_is_exact(model, spoil, monkeypatch):
    spoil(monkeypatch)
    monkeypatch.setattr(_interpolated, "_MOST_FITTED", np.inf)
    result = marco.sample(model, **RUN | {"draws": 300})
    assert "tolerance" not in result.posterior.attrs
    assert_right(result, DATA, True, 1e-7)


@pytest.mark.whole
def test_a_solve_that_stalls_gives_way_to_a_factorisation_with_the_same_noise(model, monkeypatch):
    usual, solve = marco.sample(model, **RUN), _perturbation.conjugate_gradients
    monkeypatch.setattr(_perturbation, "conjugate_gradients", lambda *a: solve(*a[:4], 1, "energy"))
    stalled = marco.sample(model, **RUN)
    assert stalled.posterior.attrs["solve_error"] == 0
    np.testing.assert_allclose(stalled.posterior["student"], usual.posterior["student"], atol=1e-3)


@pytest.mark.whole
def test_one_block_has_the_same_y(model):
    ours, theirs = (marco.sample(model, method=m, **RUN).posterior for m in ("marco", "oneblock"))
    np.testing.assert_array_equal(ours["sds"], theirs["sds"])


@pytest.mark.parametrize("centred", [pytest.param(True, marks=pytest.mark.whole), False])
def test_a_dense_regression(centred):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 170)) / 10
    data = design @ rng.normal(size=170) + rng.normal(size=400)

    def ridge():
        sd, noise = sample("sds", dist.HalfNormal(2).expand([2]))
        slopes = sample("slopes", dist.Normal(0, sd if centred else 1).expand([170]))
        sample("data", dist.Normal(design @ (slopes if centred else sd * slopes), noise), obs=data)

    posterior, white = marco.sample(marco.from_numpyro(ridge), **RUN).posterior, []
    assert posterior.attrs["solver"] == "dense" and "tolerance" in posterior.attrs
    for (sd, noise), x in zip(
        *(posterior[n].values[0, :200] for n in ("sds", "slopes")), strict=True
    ):
        root = np.linalg.cholesky(design.T @ design / noise**2 + np.eye(170) / sd**2)
        white.append(
            x * (1 if centred else sd) @ root - np.linalg.solve(root, data @ design / noise**2)
        )
    assert abs(np.mean(np.square(white)) - 1) < 4 * np.sqrt(2 / np.size(white))

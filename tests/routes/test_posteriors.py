"""The examples run, and their posteriors are those of quadrature or of closed forms."""

import runpy
from pathlib import Path

import arviz
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from scipy import stats

import marco

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = [pytest.mark.filterwarnings("error::marco.ConvergenceWarning"), pytest.mark.slow]


@pytest.fixture
def example(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        found = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        found["plt"].close("all")
        return found, {key: draws.values for key, draws in found["result"].posterior.items()}

    return run


def assert_mean(draws, expected):
    error = marco.diagnose(draws).mcse_mean
    assert (np.abs(draws.mean(axis=(0, 1)) - expected) < 4.5 * error).all()


def by_quadrature(axes, log_prior, gaussian):
    """Posterior moments from the covariance form, which shares nothing with the derivation.

    `gaussian(*y)` gives x's prior covariance, the forward map, the noise variances and the data.
    """
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    log_weights, means, squares = [], [], []
    for y in points:
        prior, forward, noise, data = gaussian(*y)
        total = forward @ prior @ forward.T + noise * np.eye(len(data))
        gain = np.linalg.solve(total, forward @ prior).T
        fit = data @ np.linalg.solve(total, data) + np.linalg.slogdet(total)[1]
        log_weights.append(log_prior(*y) - fit / 2)
        means.append(gain @ data)
        squares.append(np.diag(prior - gain @ forward @ prior) + means[-1] ** 2)
    weights = np.exp(log_weights - np.max(log_weights))
    return [weights @ np.array(v) / weights.sum() for v in (points, means, squares)]


def assert_moments(y, x, expected):
    for draws, mean in zip((np.stack(y, axis=-1), x, x**2), expected, strict=True):
        assert_mean(draws, mean)


def test_eight_schools(example):
    found, draws = example("eight_schools")
    expected = by_quadrature(
        [np.linspace(-14, 6, 200)],
        lambda v: stats.halfcauchy.logpdf(np.exp(v), scale=5) + v,
        lambda v: (25 + np.exp(2 * v) * np.eye(8), np.eye(8), found["sd"] ** 2, found["effect"]),
    )
    assert_moments([np.log(draws["tau"])], draws["theta"], expected)
    np.testing.assert_allclose(draws["spread"], np.ptp(draws["theta"], axis=2))
    assert {"mu", "tau", "theta[7]", "spread"} <= set(arviz.summary(found["result"]).index)


def test_gaussian_process(example):
    found, draws = example("gaussian_process")
    grid, identity = found["grid"], np.eye(len(found["grid"]))

    def gaussian(amplitude, length, noise):
        shape = np.exp(-0.5 * ((grid[:, None] - grid) / np.exp(length)) ** 2) + 1e-9 * identity
        prior = np.exp(2 * amplitude) * shape
        return prior, identity[found["seen"]], np.exp(2 * noise), found["data"]

    expected = by_quadrature(
        [np.linspace(-1.3, 1.5, 15), np.linspace(-1.1, 0.5, 17), np.linspace(-2.4, -1.1, 12)],
        lambda a, b, c: -((a / 0.7) ** 2 + (b / 0.7) ** 2 + (c + 1) ** 2) / 2,
        gaussian,
    )
    y = [np.log(draws[name]) for name in ("amplitude", "length", "noise")]
    assert_moments(y, draws["f"], expected)


def test_inverse_problem(example):
    found, draws = example("inverse_problem")
    walk = np.minimum.outer(np.arange(64), np.arange(64))
    expected = by_quadrature(
        [np.linspace(-4.7, -3.4, 16), np.linspace(-2.6, -0.6, 16)],
        lambda noise, step: -((noise + 3) ** 2 + (step + 2) ** 2) / 4.5,
        # A prior variance of 1,000 for the level stands in for the flat prior.
        lambda noise, step: (
            1e3 + np.exp(2 * step) * walk,
            found["blur"],
            np.exp(2 * noise),
            found["data"],
        ),
    )
    assert_moments([draws["log_noise"], draws["log_roughness"]], draws["signal"], expected)


def test_random_slopes(example):
    """Stein's identity: under the posterior, each coordinate times its score averages -1."""
    found, draws = example("random_slopes")
    subject, time, noise = found["subject"], found["time"], draws["noise"]
    dose = found["treated"][subject] * time
    line = draws["line"][:, :, subject]
    residual = found["score"] - line[..., 0] - line[..., 1] * time
    residual -= draws["treatment"][..., None] * dose
    offset = draws["line"] - draws["baseline"][:, :, None]
    root = draws["scales"][..., None] * draws["correlation"]
    pull = offset @ np.linalg.inv(root @ root.mT)
    scores = {
        "treatment": residual @ dose / noise**2 - draws["treatment"] / 25,
        "baseline": pull.sum(axis=2) - draws["baseline"] / 400,
        "noise": ((residual**2).sum(axis=2) / noise**2 - len(time)) / noise - noise / 9,
        "scales": ((offset * pull).sum(axis=2) - 200) / draws["scales"] - draws["scales"] / 9,
    }
    for name, score in scores.items():
        assert_mean(score, 0)
        assert_mean((draws[name] - draws[name].mean(axis=(0, 1))) * score, -1)
    np.testing.assert_array_equal(draws["rho"], draws["correlation"][..., 1, 0])


DATA = np.array([0.3, -1.2, 2.0])


def hierarchy(known_scale=None):
    tau = sample("tau", dist.LogNormal(0, 0.3), obs=known_scale)
    deterministic("variance", tau**2)
    x = deterministic("x", tau * sample("z", dist.Normal().expand([3])))
    sample("obs", dist.Normal(x, 1.0), obs=DATA)


@pytest.fixture(scope="module")
def small():
    expected = by_quadrature(
        [np.linspace(-2, 2, 50)],
        lambda v: stats.norm.logpdf(v, 0, 0.3),
        lambda v: (np.exp(2 * v) * np.eye(3), np.eye(3), 1.0, DATA),
    )
    return marco.from_numpyro(hierarchy, marginalize=["z"]), expected


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    ("method", "kernel"), [("marco", "mala"), ("oneblock", "rwm"), ("joint", "nuts")]
)
def test_every_method_samples_a_derived_model(small, method, kernel):
    model, expected = small
    posterior = marco.sample(model, method=method, kernel=kernel, draws=2000).posterior
    assert_moments([np.log(posterior["tau"].values)], posterior["x"].values, expected)


@pytest.mark.usefixtures("quick_compilation")
def test_sites_free_of_x_are_reported_without_it(small):
    posterior = marco.sample(small[0], kernel="rwm", draws=2000, conditional=False).posterior
    assert set(posterior.data_vars) == {"tau", "variance"}


@pytest.mark.usefixtures("quick_compilation")
def test_a_model_with_no_y_is_drawn_exactly():
    x = marco.sample(marco.from_numpyro(hierarchy, 2.0, marginalize=["z"])).posterior["x"].values
    assert_mean(x, 0.8 * DATA)
    assert_mean((x - 0.8 * DATA) ** 2, 0.8)


def test_bambi_formula(example):
    """Given its scales, each draw of the fixed effects follows generalised least squares."""
    found, draws = example("bambi_formula")
    days, subject, data = (
        found["frame"][name].to_numpy() for name in ("days", "subject", "reaction")
    )
    priors = [
        found["formula"].backend.model[name].owner.inputs[2:] for name in ("Intercept", "days")
    ]
    centre, sd = np.array(
        [[float(part.eval(mode="FAST_COMPILE")) for part in prior] for prior in priors]
    ).T
    # Bambi's prior is on the intercept at the mean of the days.
    draws["Intercept"] = draws["Intercept"] + days.mean() * draws["days"]
    design = np.column_stack([np.ones(180), days - days.mean()])
    same, white = subject[:, None] == subject, []
    for at in zip(*np.divmod(np.arange(0, 4000, 10), 1000), strict=True):
        spreads = draws["1|subject_sigma"][at] ** 2 + draws["days|subject_sigma"][
            at
        ] ** 2 * np.outer(days, days)
        weighted = np.linalg.solve(same * spreads + draws["sigma"][at] ** 2 * np.eye(180), design).T
        precision = weighted @ design + np.diag(sd**-2)
        mean = np.linalg.solve(precision, weighted @ data + centre / sd**2)
        white.append(
            ([draws["Intercept"][at], draws["days"][at]] - mean) @ np.linalg.cholesky(precision)
        )
    assert_mean(np.hstack([white, np.square(white) - 1])[None], 0)

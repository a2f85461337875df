"""Small inverse problems, and their posteriors by quadrature on dense matrices."""

import warnings

import numpy as np
from scipy import stats
from scipy.special import logsumexp
from support.checks import assert_mean

import marco

LAWS = {"noise_precision": (2.0, 0.02), "prior_precision": (1.5, 0.3)}


def differences(shape):
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    return np.vstack(
        [np.diff(units, axis=a).reshape(-1, units.shape[-1]) for a in range(len(shape))]
    )


def laplacian(shape):
    return differences(shape).T @ differences(shape)


def simulated(rows, size, seed=0, sd=0.1):
    rng = np.random.default_rng(seed)
    matrix = rng.random((rows, size)) * (rng.random((rows, size)) < 0.4)
    return matrix, matrix @ (1 + np.sin(np.arange(size))) + sd * rng.standard_normal(rows)


def blur(width, rows=24, size=12, xp=np):
    """Its rows' sums change with the width, and so does the image of a constant."""
    return xp.exp(-0.5 * ((np.linspace(0, size - 1, rows)[:, None] - np.arange(size)) / width) ** 2)


def conditional(matrix, data, precision, noise, prior, weights=1.0):
    """(log likelihood, x's mean, x's covariance) at each pair of precisions."""
    seen = ~np.isnan(data)
    weights, matrix, data = np.broadcast_to(weights, data.shape)[seen], matrix[seen], data[seen]
    noise, prior = np.atleast_1d(noise, prior)
    hessian = np.multiply.outer(noise, matrix.T * weights @ matrix)
    covariance = np.linalg.inv(hessian + np.multiply.outer(prior, precision))
    mean = noise[:, None] * (covariance @ (matrix.T @ (weights * data)))
    spectrum = np.linalg.eigvalsh(precision)
    spectrum = spectrum[spectrum > 1e-10 * spectrum[-1]]
    twice = len(data) * np.log(noise / (2 * np.pi)) + np.log(weights).sum()
    twice += (
        len(spectrum) * np.log(prior) + np.log(spectrum).sum() + np.linalg.slogdet(covariance)[1]
    )
    twice -= noise * ((data - mean @ matrix.T) ** 2 @ weights)
    twice -= prior * np.sum(mean @ precision * mean, axis=1)
    return twice / 2, mean, covariance


def quadrature(matrix, data, precision, laws=LAWS, weights=1.0, width=None, nodes=32):
    """({name: (mean, variance)}, log evidence). Given `width`, `matrix` is its function."""
    free = [name for name, law in laws.items() if np.ndim(law)] + ["width"] * bool(width)
    ends = {name: np.log(width.support()) if name == "width" else (-6, 12) for name in free}
    for _ in range(3):  # each pass narrows the grid to where the mass is
        steps = {name: (high - low) / nodes for name, (low, high) in ends.items()}
        axes = {n: np.exp(ends[n][0] + steps[n] * (0.5 + np.arange(nodes))) for n in free}
        full = {"width": [1.0]} | {name: [law] for name, law in laws.items()} | axes
        grid = dict(zip(full, np.meshgrid(*full.values(), indexing="ij"), strict=True))
        pair = [grid[name][0].ravel() for name in LAWS]
        matrices = map(matrix, full["width"]) if width else [matrix]
        parts = [conditional(one, data, precision, *pair, weights) for one in matrices]
        value, mean, variance = map(
            np.concatenate, zip(*[(v, m, c.diagonal(0, 1, 2)) for v, m, c in parts], strict=True)
        )
        grid = {name: grid[name].ravel() for name in free}
        for name, at in grid.items():
            law = width if name == "width" else stats.gamma(laws[name][0], scale=1 / laws[name][1])
            value = value + law.logpdf(at) + np.log(at * steps[name])
        for name, at in grid.items():
            held, (low, high) = np.log(at[value > value.max() - 14]), ends[name]
            ends[name] = max(held.min() - steps[name], low), min(held.max() + steps[name], high)
    mass = np.exp(value - logsumexp(value))
    moments = {"x": (mass @ mean, mass @ (variance + mean**2) - (mass @ mean) ** 2)}
    for name, at in grid.items():
        moments[name] = mass @ np.log(at), mass @ (np.log(at) - mass @ np.log(at)) ** 2
    return moments, logsumexp(value)


def assert_matches(result, moments, least_ess=200):
    """Means and variances: of every pixel, and of the logarithms of the rest."""
    assert set(result.posterior.data_vars) == set(moments)
    for name, (mean, variance) in moments.items():
        draws = result.posterior[name].values
        draws = draws.reshape(*draws.shape[:2], -1) if name == "x" else np.log(draws)
        assert_mean(draws, mean, least_ess=least_ess)
        assert_mean((draws - mean) ** 2, variance, least_ess=least_ess, limit=4.5)


def quietly(model, seed=0, **options):
    """R-hat is noisy in a short run. Other warnings still fail the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", marco.ConvergenceWarning)
        warnings.filterwarnings("ignore", r"R-hat[^:]*:[^.]*\.[^.]*\.$")
        return marco.sample(model, seed, **options)

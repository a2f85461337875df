"""`from_bambi` gives what Bambi's own `fit` does."""

import arviz
import jax
import matplotlib
import numpy as np
import pytest
import xarray
from scipy import special
from support.formulas import bambi_model, table

import marco
from marco.runtime._runtime import working

bambi = pytest.importorskip("bambi")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::marco.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:The intercept is omitted", "ignore::FutureWarning"),
]


def whole(*names):
    return [pytest.param(name, marks=pytest.mark.whole) for name in names]


@pytest.mark.parametrize("name", ["slopes", *whole("categorical", "centred", "hsgp", "scale")])
def test_a_draw_is_shown_as_bambi_cleans_it(name):
    """Bambi's own last step of `fit`, on draws from the prior."""
    import pymc

    from marco.frontends.pymc._bambi import conventions_of
    from marco.frontends.pymc._sites import describe

    model = bambi_model(name)
    model.set_alias({"x": "dose", "1|g": "level"} if name == "slopes" else {})
    conventions, built = conventions_of(model), model.backend.model
    variables = built.free_RVs + built.deterministics
    drawn = pymc.draw(variables, 2, random_seed=0, mode="FAST_COMPILE")
    drawn = {variable.name: values[None] for variable, values in zip(variables, drawn, strict=True)}
    kept = {n: a for n, a in drawn.items() if n not in model.family.likelihood.params or a.ndim < 3}
    raw = xarray.Dataset(
        {n: (("chain", "draw", *built.named_vars_to_dims.get(n, ())), a) for n, a in kept.items()}
    )
    has_tree = not arviz.__version__.startswith("0.")
    raw = (
        xarray.DataTree.from_dict({"posterior": raw})
        if has_tree
        else arviz.InferenceData(posterior=raw)
    )
    theirs = model.backend._clean_results(raw, True, False).posterior

    with working():
        found = conventions.apply(describe(built))
    ours = found.view.show({name: values[0, 1] for name, values in drawn.items()})
    assert set(ours) == set(theirs.data_vars)
    for variable, value in ours.items():
        assert found.axes.dims[variable] == theirs[variable].dims[2:]
        np.testing.assert_allclose(value, theirs[variable][0, 1])
    recovered = found.view.recover(theirs.data_vars)
    for variable in built.free_RVs:
        np.testing.assert_allclose(recovered[variable.name], drawn[variable.name])


def test_bambi_works_on_the_result(tmp_path):
    matplotlib.use("Agg")
    frame = table()
    model = bambi_model("gaussian")
    built = marco.from_bambi(model, marginalize=["1|g", "x"])
    result = marco.sample(built, log_likelihood=True)
    assert result.posterior.attrs["marginalized"] == "1|g_offset, x"
    assert set(result.posterior.data_vars) == {"Intercept", "x", "1|g", "1|g_sigma", "sigma"}
    ours = result.log_likelihood["real"].values
    model.compute_log_likelihood(result)
    np.testing.assert_allclose(result.log_likelihood["real"], ours, rtol=1e-6)
    assert marco.evidence(built, result).mcse < 0.05

    new = frame[:2].assign(g=["g3", "other"])
    found = model.predict(result, "response", new, inplace=False, sample_new_groups=True)
    assert found.posterior_predictive["real"].shape == (4, 1000, 2)
    compared = bambi.interpret.comparisons(model, result, {"x": [1.0, 2.0]}, {"g": ["g0"]})
    estimate = getattr(compared, "summary", compared)["estimate"]
    np.testing.assert_allclose(estimate, result.posterior["x"].mean(), rtol=1e-5)
    bambi.interpret.plot_predictions(model, result, "x")
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("amount ~ (1|g)", "poisson"),
        ("censored(amount, status) ~ x", "poisson"),
        ("amount0 ~ x", "hurdle_poisson"),
    ],
)
def test_counts_that_are_not_whole_are_refused(formula, family):
    with pytest.raises(ValueError, match=r"is for counts, and .* not whole numbers. The first is"):
        marco.from_bambi(bambi.Model(formula, table(), family=family))


def test_each_front_end_points_to_the_other():
    model = bambi_model("gaussian")
    with pytest.raises(TypeError, match=r"marco\.from_bambi"):
        marco.from_pymc(model)
    model.build()
    with pytest.raises(TypeError, match=r"marco\.from_pymc"):
        marco.from_bambi(model.backend.model)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("erfcx", [[-3, 0.2, 11.9, 12.1, 30, 1e5]]),
        ("erfcinv", [[0.01, 0.7, 1.9]]),
        ("ive", [1.5, [0.3, 40]]),
        ("kve", [[0.0, 2.5], 0.7]),
        ("betainc", [2.0, [0.5, 7], 0.3]),
        ("gammaincinv", [2.0, [0.1, 0.8]]),
        ("gammainccinv", [2.0, [0.1, 0.8]]),
        ("betaincinv", [2.0, 0.7, [0.1, 0.8]]),
    ],
)
def test_special_functions_have_scipys_values_and_gradients(name, arguments):
    import pytensor.tensor as pt

    from marco.frontends.pymc._graphs import to_jax

    values = np.array(np.broadcast_arrays(*arguments), float)
    given, exact = pt.tensor(shape=values.shape, dtype="float64"), getattr(special, name)
    with working():
        function = to_jax([given], [getattr(pt, name)(*(given[i] for i in range(len(values))))])
        found, pull = jax.jit(lambda at: jax.vjp(lambda a: function(a)[0], at))(values)
        (gradient,) = jax.jit(pull)(np.ones(found.shape))
    np.testing.assert_allclose(found, exact(*values), rtol=1e-10)
    for place, step in enumerate(1e-6 * np.eye(len(values))[..., None] * np.maximum(values, 1)):
        slope = (exact(*(values + step)) - exact(*(values - step))) / (2 * step[place])
        np.testing.assert_allclose(gradient[place], slope, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("name", ["binomial", *whole("bernoulli", "bernoulli probit")])
def test_bambis_guarded_links_take_the_route_of_the_plain_ones(name):
    assert "route: quadrature" in str(marco.from_bambi(bambi_model(name)))

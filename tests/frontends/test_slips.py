"""Ordinary slips are refused or warned of, and their nearest valid neighbours are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import handlers, sample
from support.intercepts import DOSE, GROUP, POINT, RESPONSE, intercepts, log_marginal

import marco
from marco.frontends.numpyro._from_numpyro import trace_model

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("error")]

FRAME = pd.DataFrame({"group": GROUP, "dose": DOSE, "response": RESPONSE}, index=range(99, 51, -1))
LETTERS = pd.Series(np.array(list("abcdefgh"))[GROUP])


def marginal(program, *data, **options):
    return float(marco.from_numpyro(program, *data, **options).log_marginal(POINT))


def joint(program, *data):
    """The traced density at one point, for tests of what comes before the algebra."""
    with jax.enable_x64(True):
        traced = trace_model(program, data, {}, None)
        point = [np.cos(np.arange(a.size)).reshape(a.shape) for a in traced.like.values()]
        density = traced.density(())
        terms = jax.jit(lambda: jax.core.eval_jaxpr(density.jaxpr, density.consts, *point))()
        return float(np.sum(jax.device_get(terms)))


@pytest.fixture(scope="module")
def control():
    return pytest.approx(joint(intercepts), abs=1e-10)


@pytest.mark.slow
def test_bad_codes_are_reported_by_site():
    with pytest.raises(ValueError, match=r"Index 8 is past the end of 'a'.*start at 1"):
        marginal(intercepts, GROUP + 1)
    with pytest.warns(UserWarning, match="6 of the codes that index 'a' are negative") as caught:
        marginal(intercepts, LETTERS.where(GROUP < 7).astype("category").cat.codes)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="Index 8 is past the end of 'x'"):
        marco.from_joint(lambda x, y: -x @ x - x[GROUP + 1] @ DOSE, np.zeros(8), lambda key: 0.0)


def test_masked_padding_is_exact():
    real = np.arange(48) < 40

    def padded():
        with OnlyData(handlers.mask(mask=real)):
            intercepts(np.where(real, GROUP, np.resize([-1, 8], 48)))

    assert marginal(padded) == pytest.approx(log_marginal(**POINT, rows=real), abs=1e-9)


class OnlyData(handlers.Messenger):
    def __init__(self, handler):
        super().__init__()
        self.handler = handler

    def process_message(self, message):
        if message.get("name") == "response":
            self.handler.process_message(message)


@pytest.mark.parametrize(
    "data",
    [
        (FRAME.group, FRAME.dose, FRAME.response),
        (GROUP, DOSE, FRAME.response),
        (LETTERS.astype("category"), pd.Index(DOSE), FRAME.response.astype("Float64")),
        (pd.Categorical(LETTERS), DOSE, RESPONSE),
        (FRAME.group.astype("Int64"), DOSE, RESPONSE),
        (GROUP.tolist(), DOSE.tolist(), RESPONSE.tolist()),
        tuple(map(xarray.DataArray, (GROUP, DOSE, RESPONSE))),
    ],
)
def test_columns_of_any_kind_read_like_arrays(control, data):
    assert joint(intercepts, *data) == control


@pytest.mark.parametrize(
    ("program", "data"),
    [
        (lambda d: intercepts(d.group, d["dose"], d.response), FRAME.assign(note="text")),
        (lambda d: intercepts(d.group, d["dose"], d.response), FRAME.to_xarray()),
        (lambda d: intercepts(**d), dict(FRAME.items())),
        (lambda d: intercepts(d.group.values, d.dose.to_numpy(), d.response.values), FRAME),
        (lambda d: intercepts(dose=d @ jnp.array([0.0, 1, 0])), FRAME),
        (lambda sizes: intercepts(np.repeat(np.arange(8), (sizes + sizes)[1])), [6]),
    ],
)
def test_so_do_frames_and_models_written_for_them(control, program, data):
    assert joint(program, data) == control


@pytest.mark.parametrize(
    ("group", "words"),
    [
        (LETTERS.where(GROUP < 7).astype("category"), "`group` has no category in 6 of its rows"),
        (LETTERS, r"`group` holds labels such as 'a'.*astype\(\"category\"\)"),
        (FRAME.group + 1, "Index 8"),
    ],
)
def test_a_bad_column_is_named(group, words):
    with pytest.raises(ValueError, match=words):
        marginal(intercepts, group)


def test_a_column_that_is_not_an_argument_gets_a_hint():
    with pytest.raises((TypeError, IndexError)) as caught:
        joint(lambda: intercepts(FRAME.group))
    assert "as an argument" in caught.value.__notes__[-1]


def observe(distribution, data):
    return lambda: sample("data", distribution(sample("x", dist.Normal().expand([3]))), obs=data)


@pytest.mark.parametrize(
    "program",
    [
        lambda: intercepts(response=RESPONSE[:, None]),
        lambda: intercepts(dose=DOSE[:, None]),
        lambda: intercepts(response=FRAME[["response"]]),
        observe(lambda x: dist.Normal(x).to_event(1), np.ones((3, 1))),
        observe(lambda x: dist.Normal(x, np.ones((3, 1))), np.ones(3)),
        observe(lambda x: dist.Normal(x).mask(np.ones((3, 1), bool)), np.ones(3)),
    ],
)
def test_broadcasting_that_repeats_the_data_is_refused(program):
    with pytest.raises(ValueError, match=r"broadcast to \((48, 48|3, 3)\).*ravel"):
        joint(program)


@pytest.mark.parametrize(
    ("distribution", "data", "count"),
    [
        (lambda x: dist.Normal(0 * x[:, None]), np.zeros((3, 1)), 3),
        (lambda x: dist.Normal(0 * x), np.zeros((5, 3)), 15),
        (lambda x: dist.Normal(0 * x), 0.0, 3),
        (lambda x: dist.Normal(0 * x[:, None]).mask(np.eye(3, dtype=bool)), np.zeros(3), 3),
    ],
)
def test_broadcasting_that_does_not_is_valid(distribution, data, count):
    expected = -(np.sum(np.cos(np.arange(3)) ** 2) + (3 + count) * np.log(2 * np.pi)) / 2
    assert joint(observe(distribution, data)) == pytest.approx(expected)


def test_a_model_without_data_warns():
    with pytest.warns(UserWarning, match="No site is observed.*prior.*None: response"):
        marco.from_numpyro(intercepts, GROUP, DOSE, None)

    def by_factor(data=None, weights=None):
        x = sample("x", dist.Normal())
        numpyro.factor("fit", -(x**2))
        sample("data", dist.Normal(x), obs=data) if weights else None

    marco.from_numpyro(by_factor)
    with pytest.warns(UserWarning, match="No site is observed"):
        marco.from_numpyro(by_factor, weights=True)


@pytest.mark.slow
def test_a_zero_sum_normal_is_gaussian():
    def program():
        slope = sample("slope", dist.Normal(0, 5))
        tau, noise = (sample(name, dist.HalfNormal(2)) for name in ("tau", "noise"))
        a = sample("a", dist.ZeroSumNormal(tau, (8,)).expand([1]).mask(True))[0]
        sample("response", dist.Normal(a[GROUP] + slope * DOSE, noise), obs=RESPONSE)

    model = marco.from_numpyro(program, marginalize=["a", "slope"])
    exact = log_marginal(**POINT, effects=np.eye(8) - 1 / 8)
    assert float(model.log_marginal(POINT)) == pytest.approx(exact, abs=1e-9)
    a = marco.sample(model, chains=2).posterior["a"].values
    assert a.shape[2:] == (1, 8)
    assert np.abs(a.sum(axis=-1)).max() < 1e-12 < a.std()


def test_a_random_density_is_refused_but_an_optional_key_is_not(control):
    with pytest.raises(ValueError, match=r"prng_key.*no marginal"):
        joint(lambda: intercepts(dose=jax.random.normal(numpyro.prng_key(), (48,))))
    assert joint(lambda: (numpyro.prng_key(), intercepts())) == control


def test_a_constant_parameter_is_still_validated():
    with pytest.raises(ValueError, match="invalid scale"):
        joint(observe(lambda x: dist.Normal(x, -1.0), np.ones(3)))


def fails(data, value):
    return np.exp(value * data)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda d: marco.from_numpyro(lambda: fails(d, sample("x", dist.Normal()))),
        lambda d: marco.from_joint(lambda x, y: fails(d, x), 0.0, lambda key: 0.0),
        lambda d: marco.from_joint(
            lambda x, y: jax.jit(lambda: fails(d, x))(), 0.0, lambda key: 0.0
        ),
        lambda d: marco.sample(marco.Model(lambda y: fails(d, y), print, lambda key: 0.0)),
    ],
)
def test_32_bit_code_runs_after_a_model_has_raised(attempt):
    data = DOSE.copy()
    with jax.enable_x64(False):
        with pytest.raises(TypeError) as kept:
            attempt(data)
        assert jax.jit(lambda t: t * data)(1.0).dtype == np.float32
    assert kept.traceback

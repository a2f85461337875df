"""A whole route in one file. The driver gives it storage, progress, Ctrl-C and the checks.

y has any density that NumPy can compute, and x | y ~ N(y, I). The sampler is a random walk.
"""

import json
import signal
import warnings

import jax
import numpy as np
import pytest
from support.checks import assert_mean

import marco
from marco.kernels._density import HostDensity
from marco.kernels._target import Draws, Target
from marco.methods._job import Derived, Refit, Report, Strategy

X_SIZE = 3


class Walk:
    def __init__(self, job, log_density, size, at_step):
        self.target = Target(HostDensity("toy", 1, log_density, cost=1), job.runtime, job.starts)
        self.job, self.size, self.at_step, self.done = job, size, at_step, 0
        self.rng = np.random.default_rng(job.settings.seed)

    def warm_up(self):
        self.y, self.value = self.target.starts(self.job.settings.chains, gradient=False)
        for _ in range(self.job.settings.warmup):
            self.step()

    def step(self):
        proposal = self.y + self.size * self.rng.standard_normal(self.y.shape)
        value = self.target.values(proposal)
        accepted = value - self.value > -self.rng.standard_exponential(len(value))
        self.y[accepted], self.value[accepted] = proposal[accepted], value[accepted]
        return self.y.copy(), self.value.copy(), self.y + self.rng.normal(size=(len(value), X_SIZE))

    def advance(self, steps):
        self.at_step(self.done)
        self.done += steps
        path = [self.step() for _ in range(steps)]
        y, values, x = (np.stack(part, 1) for part in zip(*path, strict=True))
        return [Draws(y[i], {"lp": values[i]}, x[i]) for i in range(len(y))]

    def report(self, y, stats):
        return Report("walk", "it is a toy", [], {"size": self.size}, self.target)


def toy(log_density=lambda y: -(y[:, 0] ** 2) / 2, size=2.4, at_step=bool, check=lambda y: None):
    strategy = Strategy(
        check=check,
        sampler=lambda job: Walk(job, log_density, size, at_step),
        x_like=jax.ShapeDtypeStruct((X_SIZE,), np.float64),
    )
    unused = Derived(NotImplementedError, strategy)
    return marco.Model(unused, unused, jax.random.normal)


@pytest.mark.filterwarnings("error")
def test_its_draws_are_named_timed_and_stored(tmp_path):
    kept, stored = (marco.sample(toy(), draws=2000, store=s).posterior for s in (None, tmp_path))
    assert_mean(kept["x"] ** 2, 2)
    assert_mean((kept["x"] - kept["y"]) ** 2, 1)
    assert (kept.attrs["kernel"], kept.attrs["size"]) == ("walk", 2.4)
    assert min(kept.attrs["warmup_seconds"], kept.attrs["sampling_seconds"]) > 0
    for name, file in json.loads((tmp_path / "store.json").read_text())["variables"].items():
        np.testing.assert_array_equal(np.load(tmp_path / file), kept[name])
        np.testing.assert_array_equal(stored[name], kept[name])


def test_it_shows_progress(capsys):
    marco.sample(toy(), progress=True)
    shown = capsys.readouterr().err
    assert "warm-up" in shown
    assert "sampling: 100%" in shown


def test_ctrl_c_ends_it_and_leaves_the_store_free(tmp_path):
    def interrupt(done):
        if done:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with pytest.raises(KeyboardInterrupt):
            marco.sample(toy(at_step=interrupt), store=tmp_path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.iterdir())
    assert marco.sample(toy(), store=tmp_path).posterior["x"].shape == (4, 1000, X_SIZE)


def far_mode(y):
    return np.logaddexp(-(y[:, 0] ** 2) / 2, -((y[:, 0] - 60) ** 2) / 2 / 36 - np.log(6))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (toy(size=0.01), "R-hat is"),
        (toy(lambda y: -np.log1p(np.abs(y[:, 0])) / 2), "seems improper"),
        (toy(far_mode), "no chain visited"),
    ],
)
def test_it_is_checked(model, words):
    with pytest.warns(marco.ConvergenceWarning, match=words):
        marco.sample(model)


def test_a_refit_starts_again_in_the_same_store(tmp_path):
    shifted = toy(lambda y: -((y[:, 0] - 3) ** 2) / 2)
    coarse = toy(check=lambda y: Refit(shifted, "It is too coarse."))
    assert_mean(marco.sample(coarse, store=tmp_path).posterior["x"], 3)


def test_a_refit_never_drops_a_function_that_the_user_put_in():
    strategy = Strategy(check=lambda y: Refit(toy(), "It is too coarse."))
    marginal = Derived(lambda y: -(y**2) / 2, strategy)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = marco.sample(marco.Model(marginal, lambda key, y: 2 * y, jax.random.normal))
    np.testing.assert_array_equal(result.posterior["x"], 2 * result.posterior["y"])
    assert "too coarse" in str(caught[-1].message)

"""Each released import path offers its names, and each function takes the calls that it took."""

import ast
import importlib
import inspect
import json
import re
from importlib import metadata
from operator import attrgetter
from pathlib import Path

import pytest

INTERFACE = json.loads((Path(__file__).parent / "023de4f/interface.json").read_text("utf-8"))
CHECKOUT = Path(__file__).resolve().parents[2]


def assert_takes(function, released):
    """`released` is such as "(a, b=..., *, c)". Further optional parameters are welcome."""
    old = ast.parse(f"def f{released}: pass").body[0].args
    now = inspect.signature(function)
    ordered = [p.arg for p in old.posonlyargs + old.args]
    keywords = {p.arg: p.arg for p in old.kwonlyargs}

    # The shortest call.
    needed = [p.arg for p, d in zip(old.kwonlyargs, old.kw_defaults, strict=True) if d is None]
    now.bind(*ordered[: len(ordered) - len(old.defaults)], **dict.fromkeys(needed))

    # The longest, by position: each value reaches the parameter of its name.
    more = ["one more"] if old.vararg else []
    others = {"any_other_keyword": None} if old.kwarg else {}
    bound = now.bind(*ordered, *more, **keywords, **others).arguments
    named = ordered[len(old.posonlyargs) :]
    assert [bound.get(name) for name in named] == named

    # And by keyword.
    now.bind(*ordered[: len(old.posonlyargs)], **dict.fromkeys(named), **keywords)


@pytest.mark.parametrize("path", INTERFACE)
def test_a_path_offers_its_names(path):
    module = importlib.import_module(path)
    for name, parameters in INTERFACE[path].items():
        value = attrgetter(name)(module)
        if parameters is not None:
            try:
                assert_takes(value, parameters)
            except (AssertionError, TypeError) as error:
                pytest.fail(f"{path}.{name} no longer takes {parameters}: {error}")


def test_a_star_import_gives_the_library():
    names = {}
    exec("from marco import *", names)
    assert names.keys() >= INTERFACE["marco"].keys()


def test_the_kernels_and_methods_are_listed():
    from marco.kernels import KERNELS
    from marco.methods import METHODS

    assert set(KERNELS) >= {"auto", "independence", "nuts", "mala", "rwm"}
    assert set(METHODS) >= {"marco", "oneblock", "joint"}


def test_the_distribution_has_its_extras_and_commands():
    distribution = metadata.distribution("marco-mcmc")
    assert set(distribution.metadata.get_all("Provides-Extra")) >= {"paper", "numpyro", "cuda"}
    assert distribution.entry_points.names >= {"marco", "marco-paper"}


@pytest.mark.skipif(not (CHECKOUT / "Makefile").exists(), reason="needs a checkout")
def test_the_makefile_has_its_targets_and_variables():
    text = (CHECKOUT / "Makefile").read_text("utf-8")
    targets = set(" ".join(re.findall(r"^(\w[\w -]*):(?!=)", text, re.M)).split())
    assert targets >= {"paper", "smoke", "setup", "pins", "bench"}
    assert targets >= {"test", "test-slurm", "test-whole"}
    assert set(re.findall(r"\$[({](\w+)[)}]", text)) >= {"CORES", "PYTHON", "EXTRAS"}


@pytest.mark.whole
@pytest.mark.skipif(not (CHECKOUT / "benchmarks").exists(), reason="needs a checkout")
def test_the_benchmarks_have_their_flags(command):
    usage = command("python", "-m", "benchmarks", "--help", cwd=CHECKOUT)
    assert set(re.findall(r"[\w-]+", usage)) >= {"speed", "--repeats", "--outdir"}


@pytest.mark.whole
def test_importing_changes_no_jax_setting(command, tmp_path):
    program = (
        "import jax; before = dict(jax.config.values); import marco; "
        "assert before.items() <= jax.config.values.items()"
    )
    command("python", "-c", program, cwd=tmp_path)

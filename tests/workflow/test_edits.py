"""After random edits of its settings, a built folder equals a fresh build."""

import json
import os
import random

import pytest
from workflow.support import SMOKE, assert_same_results, snakemake, workspace

from marco_paper.config._load import merged

# Each setting's first value, and another.
CHOICES = {
    "sampling.chains": (2, 3),
    "sampling.warmup": (20, 30),
    "sampling.draws": (20, 25),
    "funnel.demonstration.seed": (0, 1),
    "funnel.demonstration.sigma": (3, 2),
    "funnel.scaling.seeds": ([0], [1, 0]),
    "funnel.scaling.sigmas": ([3], [2]),
    "funnel.scaling.dims": ([1], [2, 1]),
    "deblurring.seed": (0, 1),
    "deblurring.image": ("camera", "coins"),
    "deblurring.size": (8, 10),
    "deblurring.blur.s1": (1.2, 1.5),
    "deblurring.noise_sd": (0.01, 0.02),
    "deblurring.prior_sd": (0.0625, 0.1),
    "theory.seed": (0, 1),
    "theory.draws": (100, 200),
    "calibration.seed": (0, 1),
    "calibration.replicates": (10, 12),
    "restoration.seed": (0, 1),
    "beyond.seeds": ([0], [1]),
    "beyond.tomography.sides": ([8], [10, 8]),
    "beyond.inexact.dropped": ([0.3], [0.2]),
    "beyond.counts.groups": (20, 25),
}


# The quick form keeps the study's rules and scripts, and spares them JAX. Like the library's, these
# draws depend on the model and on every argument.
STAND_IN = """
import zlib
from types import SimpleNamespace as Bag
import numpy as np

Model, models = Bag, Bag(funnel=lambda dim, sigma: Bag(dim=dim, sigma=sigma))

class Group(dict):
    attrs = dict.fromkeys(["kernel", "kernel_reason"], "") | {
        f"{phase}_seconds": 1 for phase in ("compile", "warmup", "sampling", "conditional")
    }

def sample(model, seed, **options):
    rng = np.random.default_rng(zlib.crc32(repr((model, seed, options)).encode()))
    x = rng.random((options["chains"], options["draws"], model.dim))
    posterior = Group(x=Bag(data=x), y=Bag(to_numpy=lambda: x[..., 0]))
    return Bag(posterior=posterior, sample_stats={"acceptance_rate": x})

def diagnose(draws):
    return Bag(**dict.fromkeys(["rhat", "ess_bulk", "ess_tail", "mcse_mean"], draws.sum((0, 1))))
"""


@pytest.mark.parametrize(
    ("target", "blocks", "rounds"),
    [
        pytest.param("funnel_tables", ("funnel", "sampling"), 1, marks=pytest.mark.slow),
        pytest.param("manuscript", "", 2, marks=pytest.mark.whole),
    ],
    ids=["quick", "long"],
)
def test_an_edited_build_equals_a_fresh_one(tmp_path, compiled, target, blocks, rounds):
    rng, folder, edits = random.Random(0), workspace(tmp_path), 4
    env = os.environ | compiled
    if target == "funnel_tables":
        (tmp_path / "marco").mkdir()
        (tmp_path / "marco/__init__.py").write_text(STAND_IN)
        env["PYTHONPATH"] = str(tmp_path)
    settings = {key: values[0] for key, values in CHOICES.items()}

    def build(outdir):
        given = [f"{block}={json.dumps(values)}" for block, values in merged(settings).items()]
        options = ["--cores", "2", "--config", f"outdir={outdir}", *given]
        snakemake(folder, *options, target=target, env=env)
        return folder / outdir

    outdir = build(SMOKE)
    for number in range(rounds):
        for key in rng.sample([key for key in CHOICES if key.startswith(blocks)], edits):
            settings[key] = next(value for value in CHOICES[key] if value != settings[key])
        if number == 0:  # an edit that renames a CSV
            settings["funnel.scaling.sigmas"] = [1]
        if number % 2 == 0:  # away from Snakemake's own record
            outdir = outdir.rename(folder / f"moved {number}")
        assert_same_results(build(outdir.name), build(f"fresh {number}"), leftovers=True)

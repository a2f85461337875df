import itertools

import jax
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from marco_paper.claims.evidence import PAPER_DIMS, PAPER_SIGMAS, ClaimEvidence
from marco_paper.theory.compute import compute


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """On matrices this small, further threads only spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def tables():
    with threadpool_limits(1):
        return compute(seed=0, draws=4000)


@pytest.fixture
def evidence(tables):
    """The real theory tables, and invented experiments that come out just as the paper says."""
    config = {
        "sampling": {"chains": 8, "warmup": 4000, "draws": 4000},
        "deblurring": {
            "image": "camera",
            "size": 128,
            "blur": {"s1": 1.2, "s2": 2.4, "rho": 0.35},
            "noise_sd": 0.01,
            "prior_sd": 0.0625,
        },
        "funnel": {"demonstration": {"sigma": 3.0}, "scaling": {"dims": list(PAPER_DIMS)}},
    }
    theory = {name: table.copy() for name, table in tables.items()}
    return ClaimEvidence(theory | experiments_as_published(), config)


def experiments_as_published():
    samplers = ["joint", "oneblock", "marco"]
    blur = {
        "sampler": [name for name in samplers for _ in range(3)],
        "parameter": ["log_s1", "log_s2", "atanh_rho"] * 3,
        "rhat": [1.3] * 3 + [1.001] * 6,
        "ess": [20.0] * 3 + [9000.0] * 6,
        "ess_per_sec": [0.5] * 3 + [430.0] * 6,
    }
    timings = {
        "sampler": samplers,
        "sampling_seconds": [43.2, 21, 20.9],
        "conditional_seconds": [0, 31.5, 16.9],
        "total_seconds": [43.2, 52.5, 37.8],
        "device": "one CPU",
    }
    pixels = {
        "sampler": [*samplers, "oneblock_batched"],
        "ess_median": [30.0, 12_700, 31_750, 12_700],
        "mcse_median": [1e-2, 5e-4, 3e-4, 5e-4],
        "marco_ess_ratio": [1000, 2.5, 1, 2.5],
        "marco_ess_per_sec_ratio": [1100, 3.5, 1, 2],
    }
    funnel = {
        "sampler": samplers,
        "total_seconds": [1, 1.5, 30 / 35],
        "x_rhat": [1.1, 1.0, 1.0],
        "y_rhat": [1.1, 1.0, 1.0],
        "x_ess": [150.0, 15_000, 30_000],
        "y_ess": [150.0, 15_000, 15_000],
        "x_ess_tail": [100.0, 12_000, 28_000],
        "x_ess_per_sec": [150.0, 10_000, 35_000],
        "y_ess_per_sec": [150.0, 10_000, 17_000],
        "device": "one CPU",
    }
    unmarked = {(1, 4), (1, 16), (3, 256)}
    scaling = [
        {
            "sampler": sampler,
            "sigma": sigma,
            "dim": dim,
            "seed": seed,
            "x_ess_min": {"joint": 300 / sigma / dim**0.2, "oneblock": 15e3, "marco": 3e4}[sampler],
            "rhat_max": 1
            + 0.1 * (sampler == "joint" and seed == 2 and (sigma, dim) not in unmarked),
        }
        for sampler, sigma, dim, seed in itertools.product(
            samplers, PAPER_SIGMAS, PAPER_DIMS, range(5)
        )
    ]
    found = {"blur": blur, "timings": timings, "pixels": pixels, "funnel": funnel}
    return {name: pd.DataFrame(table) for name, table in (found | {"scaling": scaling}).items()}

"""What these tests share. Nothing comes from outside this folder."""

import os
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "whole: a long test; run by `make test-whole`")


@pytest.fixture(scope="session")
def released():
    """The folder of files that commit 023de4f wrote."""
    return Path(__file__).parent / "023de4f"


@pytest.fixture(scope="session")
def command():
    """Runs an installed program, which must succeed, and gives all that it printed."""
    scripts = sysconfig.get_path("scripts")

    def run(program, *arguments, cwd):
        # Without SLURM_CONF, Snakemake's SLURM plugin looks for a controller at every start.
        changes = {"SLURM_CONF": os.devnull, "PATH": scripts + os.pathsep + os.environ["PATH"]}
        done = subprocess.run(
            [program, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | changes,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    return run


@pytest.fixture(scope="session")
def assert_mean():
    """Checks the mean of draws [chain, draw, ...] to 7 standard errors, from 10 batches a chain.

    That is wide, since a later release may make other draws from the same seed. The standard
    error must be under `precision`, so that a chain cannot pass by mixing badly.
    """

    def check(draws, expected, precision):
        draws = np.asarray(draws, float)
        batches = draws.reshape(10 * len(draws), -1, *draws.shape[2:]).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        np.testing.assert_array_less(error, precision)
        np.testing.assert_array_less(np.abs(batches.mean(axis=0) - expected), 7 * error)

    return check

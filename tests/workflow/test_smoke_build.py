"""The real build that `MARCO_SMOKE_OUTPUT` names."""

import os
import shutil

import pytest
from workflow.support import DEBLURRING, HEAVY, planned, snakemake, workspace


@pytest.mark.skipif("MARCO_SMOKE_OUTPUT" not in os.environ, reason="there is no smoke build")
def test_a_copy_of_a_real_build_is_run_again_just_where_its_settings_differ(tmp_path):
    folder = workspace(tmp_path)
    shutil.copytree(os.environ["MARCO_SMOKE_OUTPUT"], folder / "copy", copy_function=shutil.copy)
    output = snakemake(folder, "--dry-run", "--config", "outdir=copy", "deblurring={size: 64}")
    assert "blur_image runs again: deblurring.size was 16, and is 64." in output
    expected = DEBLURRING | {"blur_image", "diagnose_pixels", "recovery"}
    assert HEAVY & planned(output).keys() == expected

import os

import pytest
from workflow.support import SMOKE, TINY, snakemake, workspace


@pytest.fixture(scope="session")
def compiled(compilation_cache):
    """The environment in which builds share their programs."""
    return {"JAX_COMPILATION_CACHE_DIR": str(compilation_cache)}


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, compiled):
    """Builds a target on this machine, and gives the output folder."""
    folders = {}

    def build(target):
        if target not in folders:
            folder = workspace(tmp_path_factory.mktemp("undisturbed"))
            snakemake(folder, "--cores", "2", *TINY, target=target, env=os.environ | compiled)
            folders[target] = folder / SMOKE
        return folders[target]

    return build

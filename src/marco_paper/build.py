"""What the Snakefile does around its jobs."""

import atexit
import hashlib
import json
import os
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from marco_paper import lock
from marco_paper.cluster import check_paths
from marco_paper.config import Config, load_config
from marco_paper.errors import StudyError
from marco_paper.files import remove_partial
from marco_paper.job import COMPILATION_CACHE
from marco_paper.manuscript.typeset import missing_tex

# Cluster jobs get the settings from here, so that editing config.yaml does not reach a queued job.
_RESOLVED = "MARCO_CONFIG"


def configure(workflow: Any, config: Config) -> None:
    """Fill `config`, which holds the command line's settings, from config.yaml, and check it."""
    with _without_traceback():
        if workflow.remote_exec and _RESOLVED in os.environ:
            config.update(json.loads(os.environ[_RESOLVED]))
            lock.hold_job(config["outdir"])  # before Snakemake clears this job's outputs away
        else:
            root = Path(workflow.basedir)
            path = Path("config.yaml") if Path("config.yaml").exists() else root / "config.yaml"
            schema = root / "workflow/schemas/config.schema.yaml"
            config.update(load_config(path, config | _verbatim(workflow), schema))
            os.environ[_RESOLVED] = json.dumps(config)
            # Jobs no longer need --config, which Snakemake would quote unsafely for their shell.
            workflow.config_settings.config_args = []
    _make_python_safe_for_shell()


def _verbatim(workflow: Any) -> dict[str, str]:
    """The texts given with --config, which Snakemake reads as YAML and so cuts at a ` #`."""
    pairs = (argument.partition("=") for argument in workflow.config_settings.config_args or ())
    return {
        key: text
        for key, _, text in pairs
        if key in ("title", "outdir") and not text.startswith(("'", '"'))
    }


def environment(workflow: Any) -> str:
    """The rules' conda environment. Snakemake can activate it, but cannot build it from a copy."""
    methods = {method.name for method in workflow.deployment_settings.deployment_method}
    return "marco" if "CONDA" in methods else str(Path(workflow.basedir, "environment.yml"))


def begin(workflow: Any, config: Config) -> None:
    """Take the output folder, and clear away what a killed run left in it."""
    with _without_traceback():
        if workflow.non_local_exec:
            check_paths(str(Path.cwd()), config["outdir"], str(workflow.basedir))
        lock.hold_run(config["outdir"])
    tidy(config)


def tidy(config: Config) -> None:
    outdir = Path(config["outdir"])
    remove_partial(outdir)
    shutil.rmtree(outdir / COMPILATION_CACHE, ignore_errors=True)


def products(workflow: Any, config: Config) -> list[str]:
    """Every figure, table and section that a rule names in full, without wildcards."""
    outdir = Path(config["outdir"])
    return [
        str(output)
        for rule in workflow.rules
        for output in rule.output
        if not rule.has_wildcards()
        and Path(output).relative_to(outdir).parts[0] in ("figures", "sections", "claims.csv")
    ]


def pdf_if_possible(workflow: Any, config: Config) -> list[str]:
    """The manuscript; or nothing, and then the run's last message says how to get TeX."""
    advice = missing_tex()
    if advice is None:
        return [f"{config['outdir']}/paper.pdf"]
    if workflow.is_main_process:
        atexit.unregister(_tell)
        atexit.register(_tell, f"paper.pdf was left out. {advice}")
    return []


def fingerprint(*modules: str) -> str:
    """A digest of modules or subpackages of marco_paper. As a param, it reruns on their change."""
    digest = hashlib.sha256()
    for module in modules:
        path = Path(__file__).parent.joinpath(*module.split("."))
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _without_traceback() -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        sys.exit(f"Error: {error}")


def _make_python_safe_for_shell() -> None:
    """Snakemake puts sys.executable into shell commands unquoted, so call it through PATH."""
    if shlex.quote(sys.executable) != sys.executable:
        python = Path(sys.executable)
        os.environ["PATH"] = f"{python.parent}{os.pathsep}{os.environ.get('PATH', '')}"
        sys.executable = python.name

"""What happens as the Snakefile is read, before its first job, and after its last."""

import atexit
import hashlib
import json
import logging
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from snakemake.common.configfile import load_configfile
from snakemake.logging import logger

import marco_paper
from marco_paper._snakemake import _scheduler
from marco_paper._snakemake._resources import check_paths
from marco_paper._snakemake._staleness import Watch, watched_scripts
from marco_paper.config._load import Config, layered, load_config, read_yaml
from marco_paper.config._parts import leave_out_additions, parts
from marco_paper.config._values import with_text
from marco_paper.errors import StudyError, without_traceback
from marco_paper.files import remove_partial
from marco_paper.job import COMPILATION_CACHE, _lock, _workers
from marco_paper.manuscript.typeset import missing_tex
from marco_paper.recipes import _imports, _recipes

# Cluster jobs get the settings from here, so that editing config.yaml does not reach a queued job.
_RESOLVED = "MARCO_CONFIG"
_watches: list[Watch] = []


def configure(workflow: Any, config: Config) -> None:
    """Fill `config`, which holds the command line's settings, from config.yaml, and check it."""
    with without_traceback():
        if workflow.remote_exec and _RESOLVED in os.environ:
            resolved = json.loads(os.environ[_RESOLVED])
            _lock.hold_job(resolved["outdir"])  # before Snakemake clears this job's outputs away
            _workers.leave_pool()
            # The Snakemake that srun starts here would cache in a home that may be read-only.
            os.environ["XDG_CACHE_HOME"] = str(workflow.snakemake_tmp_dir)
        else:
            root = Path(workflow.basedir)
            path = Path("config.yaml") if Path("config.yaml").exists() else root / "config.yaml"
            schema = root / "workflow/schemas/config.schema.yaml"
            resolved = load_config(path, _overrides(workflow, config), schema)
            leave_out_additions(resolved)
            resolved["parts"] = parts(resolved)
            os.environ[_RESOLVED] = json.dumps(resolved)
            # Jobs no longer need --config, which Snakemake would quote unsafely for their shell.
            workflow.config_settings.config_args = []
            _warn_of_repeats()
    config.clear()
    config.update(resolved)
    _make_python_safe_for_shell()


def _overrides(workflow: Any, config: Config) -> Config:
    """Each --configfile, then --config. Snakemake would let an empty block wipe an earlier one."""
    settings = workflow.config_settings
    pairs = (argument.partition("=") for argument in settings.config_args or ())
    texts = {key: re.sub(r"""(?s)\A(['"])(.*)\1\Z""", r"\2", text) for key, _, text in pairs}
    # Snakemake reads even these as YAML, and so cuts them at a ` #`.
    verbatim = {key: texts[key] for key in ("title", "outdir") if key in texts}
    files = map(_read_configfile, settings.configfiles)
    return layered(config, *files, with_text(settings.config, texts), verbatim)


def _read_configfile(path: Path) -> Config:
    try:
        return with_text(load_configfile(path), read_yaml(path))
    except StudyError:  # such as JSON with tabs, which has no guesses in it
        return load_configfile(path)


def _warn_of_repeats() -> None:
    given = [word.partition("=")[0] for word in sys.argv]
    for names in (("--configfile", "--configfiles"), ("--config", "-C")):
        if sum(map(given.count, names)) > 1:
            _tell(f"Warning: Snakemake reads only the last {names[0]}. List all values after one.")


def watch(workflow: Any, config: Config) -> None:
    """Have every rule above run again when its settings, inputs, code or packages change."""
    scripts = watched_scripts(workflow)
    _recipes.announce(scripts)
    if workflow.is_main_process:
        _watches[:] = [Watch(workflow, config, scripts)]


def environment(workflow: Any) -> str:
    """The rules' conda environment. Snakemake can activate it, but cannot build it from a copy."""
    methods = {method.name for method in workflow.deployment_settings.deployment_method}
    return "marco" if "CONDA" in methods else str(Path(workflow.basedir, "environment.yml"))


def begin(workflow: Any, config: Config) -> None:
    """Check the cluster, take the output folder, and clear away what a killed run left in it."""
    with without_traceback():
        if workflow.non_local_exec:
            check_paths(str(Path.cwd()), config["outdir"], str(workflow.basedir))
            _scheduler.check(workflow)
        _lock.hold_run(config["outdir"])
        tidy(config)
        for watching in _watches:
            watching.adopt()
    _spare_retries(workflow, config["outdir"])
    _workers.open_pool()


def _spare_retries(workflow: Any, outdir: str) -> None:
    """No second try for a failure that only the user can mend.

    Snakemake's `retries` cannot tell one failure from another. It logs an error before it retries.
    """

    def on_error(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            for name in filter(workflow.is_rule, _lock.given_up(outdir)):
                workflow.get_rule(name).restart_times = 0
        return True

    logger.addFilter(on_error)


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
    """The PDF and its sources; or nothing, and then the last message says how to get TeX."""
    advice = missing_tex()
    if advice is None:
        made = {str(output) for rule in workflow.rules for output in rule.output}
        pdf, archive = (f"{config['outdir']}/paper.{kind}" for kind in ("pdf", "tar.gz"))
        return [pdf, archive] if archive in made else [pdf]
    if workflow.is_main_process:
        atexit.unregister(_tell)
        atexit.register(_tell, f"paper.pdf was left out. {advice}")
    return []


def fingerprint(*modules: str) -> str:
    """A digest of modules or subpackages of marco_paper, for a rule that imports them unseen."""
    digest = hashlib.sha256()
    for module in modules:
        path = Path(marco_paper.__file__).parent.joinpath(*module.split("."))
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]:
            digest.update(_imports.digest(file).encode())
    return digest.hexdigest()[:12]


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


def _make_python_safe_for_shell() -> None:
    """Snakemake puts sys.executable into shell commands unquoted, so call it through PATH."""
    if shlex.quote(sys.executable) != sys.executable:
        python = Path(sys.executable)
        os.environ["PATH"] = f"{python.parent}{os.pathsep}{os.environ.get('PATH', '')}"
        sys.executable = python.name

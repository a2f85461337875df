"""Snakemake in a fork of a process that has imported it, which saves two seconds a call."""

import atexit
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["snakemake.cli", "snakemake_executor_plugin_slurm", "jsonschema"])


def run(arguments, folder, env, prepare=None):
    """The exit code and all that was printed. The fork calls `prepare` first."""
    with tempfile.NamedTemporaryFile() as log:
        given = (list(map(str, arguments)), folder, dict(env), log.name, prepare)
        process = _FORKS.Process(target=_main, args=given)
        process.start()
        process.join()
        return process.exitcode, Path(log.name).read_text(errors="replace")


def _main(arguments, folder, env, log, prepare):
    from snakemake.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.path[:0] = filter(None, env.get("PYTHONPATH", "").split(os.pathsep))
    sys.argv = ["snakemake", *arguments]
    with Path(log).open("a") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    if prepare:
        prepare()
    try:
        main()
    finally:
        atexit._run_exitfuncs()


def pretend_to_build():
    """Make a dry run leave the records of a finished build, with empty files."""
    from marco_paper._snakemake._staleness import Watch
    from marco_paper.files import write_json
    from marco_paper.recipes._recipes import digests

    def finish(watch, rule, path, now, found):
        def empty(files):
            for name, digest in files:
                file = watch._outdir / name
                if digest is None:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    file.touch()
                yield [name, digest] if digest else digests([file], watch._outdir)[0]

        record = {"rule": rule, "outputs": [name for name, _ in found]}
        recipe = now | {"inputs": list(empty(now["inputs"]))}
        write_json(path, record | {"digests": list(empty(found)), "recipe": recipe})
        return []

    Watch._reasons = finish

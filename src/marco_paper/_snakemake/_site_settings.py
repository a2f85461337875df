"""The site's account, partitions and GPUs, as given under the profile's `default-resources`."""

import argparse
import difflib
import os
import re
import sys
from typing import Any

from marco_paper.errors import StudyError

_OURS = "gpu_partition gpu_request gpu_type"
# What Snakemake and its SLURM plugin read.
_THEIRS = (
    "cluster clusters constraint cpus_per_gpu cpus_per_task disk disk_mb gpu gpu_manufacturer "
    "gpu_model gres mem mem_mb mem_mb_per_cpu mpi nodes qos runtime shell_exec slurm_account "
    "slurm_cluster slurm_extra slurm_partition tasks tasks_per_gpu tasks_per_node tmpdir"
)
_SBATCH_NAMES = {"account": "slurm_account", "partition": "slurm_partition", "time": "runtime"}
_GPU_REQUESTS = ("gpus", "gres")


def read(workflow: Any) -> dict[str, str]:
    """The settings as text, checked. The command line's go on top of the profile's.

    Snakemake would drop all the profile's for one on the command line, so they are put back.
    """
    from snakemake.resources import Resources

    defaults = workflow.resource_settings._parsed_default_resources
    if workflow.is_main_process:
        defaults.update(Resources.parse(_replaced(), allow_expressions=True))
    raw = {name: resource.raw for name, resource in defaults.items()}
    settings = {
        name: os.path.expandvars(str(value)).strip("'\"")
        for name, value in raw.items()
        if value not in (None, "None", "")
    }
    if workflow.is_main_process and (problems := _problems(settings)):
        raise StudyError("\n  ".join(["The site's `default-resources` cannot be used:", *problems]))
    return settings


def _replaced() -> list[str]:
    """The profile's entries and then the command line's, if that has any."""
    from snakemake.cli import get_profile_dir
    from snakemake.profiles import ProfileConfigFileParser

    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--profile", action="append")
    parser.add_argument("--default-resources", "--default-res", nargs="*", action="extend")
    given = parser.parse_known_args(sys.argv[1:])[0]
    if given.default_resources is None:
        return []
    entries: list[str] = []
    for profile in given.profile or filter(None, [os.environ.get("SNAKEMAKE_PROFILE")]):
        if found := get_profile_dir(profile):
            with found[1].open(encoding="utf-8") as file:
                listed = ProfileConfigFileParser().parse(file).get("default-resources", [])
            entries += [listed] if isinstance(listed, str) else listed
    # mem, mem_mb and mem_mib are one setting.
    latest = {
        re.sub(r"_mi?b$", "", entry.partition("=")[0]): entry
        for entry in (*entries, *given.default_resources)
    }
    return list(latest.values())


def _problems(settings: dict[str, str]) -> list[str]:
    known, problems = f"{_OURS} {_THEIRS}".split(), []
    for name in settings.keys() - known:
        near = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
        if meant := _SBATCH_NAMES.get(name) or next(iter(near), None):
            problems.append(f"`{name}` is not a setting. Did you mean `{meant}`?")
        else:  # a rule of the user's may read it
            print(f"Warning: the study makes no use of the resource `{name}`.", file=sys.stderr)
    if (request := settings.get("gpu_request", "gpus")).lower() not in _GPU_REQUESTS:
        problems.append(
            f"`gpu_request` is {request!r}. Write `gpus` for sbatch --gpus=TYPE:1, or `gres` for "
            "sbatch --gres=gpu:TYPE:1."
        )
    if not re.fullmatch(r"[\w.+-]*", kind := settings.get("gpu_type", ""), re.ASCII):
        problems.append(f"`gpu_type` is {kind!r}. Give the type alone, such as a100 or a100-80gb.")
    for name in ("runtime", "mem_mb"):
        if ":" in settings.get(name, ""):
            problems.append(f"`{name}` is {settings[name]!r}. Write it as in 90m, 2h or 8000.")
        elif not settings.get(name, "0").isdecimal():
            print(f"Warning: only a plain `{name}` reaches the study's jobs.", file=sys.stderr)
    return sorted(problems)

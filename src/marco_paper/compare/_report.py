"""`marco-paper --compare`: what differs between two output folders, and whether they agree."""

import json
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from marco_paper.compare._build import read_build
from marco_paper.compare._judge import FALSE_ALARM, disagreements, shared

# These change how a problem is sampled or shown, or how many times, and leave it the same problem.
_SAME_PROBLEM = re.compile(
    r"title|outdir|device|smoke|parts|keep_old_draws|deblurring\.(keep_draws|images)"
    r"|sampling\..*|small_replicates\..*|.*\.(draws|seeds)|funnel\.demonstration\.seed"
)
_LISTED_AT_MOST = 25


def compare(one_folder: Path, other_folder: Path) -> tuple[bool, str]:
    """Whether they agree, and the report."""
    one, other = read_build(one_folder), read_build(other_folder)
    problems = [
        key
        for key in one.settings
        if key in other.settings and not _SAME_PROBLEM.fullmatch(key)
        if _without_folders(key, one.settings[key]) != _without_folders(key, other.settings[key])
    ]
    lines = [f"A is {one_folder}", f"B is {other_folder}"]
    lines += _section("Settings that differ", _differences(one.settings, other.settings))
    lines += _section("Versions that differ", _differences(one.versions, other.versions))
    if one.verdicts is None or other.verdicts is None:
        lines += ["", "Verdicts: not compared, since a folder has no claims.csv."]
    else:
        lines += _section("Verdicts that differ", _differences(one.verdicts, other.verdicts))
    times = [
        f"{rule}: {one.seconds[rule]:.1f} against {other.seconds[rule]:.1f}"
        for rule in sorted(one.seconds, key=one.seconds.__getitem__, reverse=True)
        if rule in other.seconds and max(one.seconds[rule], other.seconds[rule]) >= 5
    ]
    lines += _section("Seconds of the longer rules, which are not judged", times)
    if problems:
        ending = f"The builds do not agree: they are of different problems ({', '.join(problems)})."
        return False, "\n".join([*lines, "", ending])

    def same_lengths(run: str) -> bool:
        own = re.search(r"theory|beyond/\w+", run)
        block = own[0].replace("/", ".") if own else "sampling"
        keys = (f"{block}.{name}" for name in ("chains", "warmup", "draws"))
        return all(one.settings.get(key) == other.settings.get(key) for key in keys)

    pairs, alone = shared(one.estimates, other.estimates, same_lengths)
    found = list(disagreements(pairs))
    lines += _section("Runs that have nothing to be compared with", alone, _LISTED_AT_MOST)
    lines += _section("Results that differ", found, _LISTED_AT_MOST)
    exact, sampled = (
        sum(np.size(pair.one.value) for pair in pairs if pair.is_exact == kind)
        for kind in (True, False)
    )
    counts = f"{exact:,} exact values were held to rounding, and {sampled:,} sampled ones to their "
    counts += f"Monte Carlo errors, with a chance of {FALSE_ALARM:.1%} of a false alarm in all."
    agree = not found and sampled > 0
    ending = "The builds agree." if agree else "The builds do not agree."
    return agree, "\n".join([*lines, "", counts, ending])


def _without_folders(key: str, value: Any) -> Any:
    """An image may have moved. Its pixels are compared in any case."""
    if not key.endswith((".image", ".images")):
        return value
    return [PurePath(path).name.lower() for path in np.atleast_1d(value)]


def _differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    def show(values: Mapping[str, Any], key: str) -> str:
        return "absent" if values.get(key) is None else json.dumps(values[key], ensure_ascii=False)

    changed = (key for key in {**one, **other} if one.get(key) != other.get(key))
    return [f"{key}: {show(one, key)} against {show(other, key)}" for key in changed]


def _section(title: str, entries: list[str], most: int | None = None) -> list[str]:
    shown = [f"  {entry}" for entry in entries[:most]]
    more = [f"  and {len(entries) - len(shown)} more"] if len(entries) > len(shown) else []
    return ["", f"{title}:" + ("" if entries else " none."), *shown, *more]

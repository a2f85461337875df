"""Deciding which jobs run again, from the recipes in the output folder.

Snakemake's own record stays behind when a folder is copied, and knows nothing of imported code.
"""

from collections import defaultdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from snakemake.io import Mtime
from snakemake.logging import logger
from snakemake.settings.enums import RerunTrigger

from marco_paper.config import Config
from marco_paper.errors import without_traceback
from marco_paper.files import write_json
from marco_paper.recipes import _recipes
from marco_paper.recipes._recipes import MADE_WITH, Recipe, Record

# `keep_old_draws` spares the jobs that write only here.
_DRAWS = ("data", "runs", "diagnostics")


def watched_scripts(workflow: Any) -> dict[str, Path]:
    """The script of each rule whose jobs leave a recipe, which is to say that it calls `job`."""
    paths = {
        rule.name: Path(rule.snakefile).parent / rule.script
        for rule in workflow.rules
        if rule.script and rule.log and rule.output
    }
    return {
        name: path.absolute()
        for name, path in paths.items()
        if path.is_file() and b"marco_paper.job" in path.read_bytes()
    }


class Watch:
    """Judges each job as Snakemake plans it, and forces those whose results are out of date."""

    def __init__(self, workflow: Any, config: Config, scripts: dict[str, Path]) -> None:
        self._workflow, self._config, self._scripts = workflow, config, scripts
        self._outdir = Path(config["outdir"])
        self._judged: set[tuple[str, ...]] = set()
        self._told: defaultdict[str, set[str]] = defaultdict(set)
        self._adopted: dict[Path, Record] = {}
        # A rule that leaves no recipe needs Snakemake's own triggers, and those apply to all.
        self._alone = all(rule.name in scripts or rule.norun for rule in workflow.rules)
        for name in scripts:
            rule = workflow.get_rule(name)
            rule.set_input(partial(self._judge, rule))  # the one hook that planning calls

    def adopt(self) -> None:
        """Give recipes to the results that were kept without one. Call it with the lock held."""
        for path, record in self._adopted.items():
            write_json(path, record)

    def _judge(self, rule: Any, wildcards: Any) -> list[str]:
        values = dict(wildcards.items())
        outputs = rule.expand_output(values)[0]
        if tuple(outputs) in self._judged:  # also when `expand_input`, below, comes back here
            return []
        self._judged.add(tuple(outputs))
        inputs = rule.expand_input(values)[0]
        params = rule.expand_params(values, inputs, outputs, _PlannedJob(rule, values, inputs))[0]
        now = _recipes.recipe(self._scripts[rule.name], params, inputs, self._config)
        path = Path(rule.expand_log(values)[0]).with_suffix(_recipes.RECORD_SUFFIX)
        found = _recipes.digests(outputs, self._outdir)
        with without_traceback():
            reasons = self._reasons(rule.name, path, now, found)
        if reasons:
            self._workflow.dag.forcefiles.update(outputs)
            if any(digest for _, digest in found):
                self._tell(rule.name, "runs again", reasons)
        if self._alone:  # the recipes have said it all, and a copy's times are arbitrary
            self._workflow.dag_settings.rerun_triggers = {RerunTrigger.MTIME}
            same_time = dict.fromkeys([*inputs, *outputs], Mtime(local=1.0))
            self._workflow.iocache.mtime.update(same_time)
        return []

    def _reasons(self, rule: str, path: Path, now: Recipe, found: list[list[Any]]) -> list[str]:
        record = _recipes.read_record(path)
        is_draws = all(name.partition("/")[0] in _DRAWS for name, _ in found)
        keep = is_draws and self._config["keep_old_draws"]
        hint = " (`keep_old_draws: true` would keep it)" if is_draws else ""
        if "recipe" not in record:
            if changes := self._stored_changes(now, found) if is_draws else []:
                return changes
            if not keep:
                return [f"there is no record of the code that made it{hint}"]
            record = self._adopted[path] = record | {
                "format_version": _recipes.FORMAT_VERSION,
                "rule": rule,
                "outputs": [name for name, _ in found],
                "digests": found,
                "recipe": now | {"modules": None, "packages": None},
            }
        if changes := _recipes.data_changes(record, now, found):
            return changes
        changes = _recipes.code_changes(record["recipe"], now)
        if changes and keep:
            self._tell(rule, "keeps its old results", changes)
            return []
        return ["; ".join(changes) + hint] if changes else []

    def _stored_changes(self, now: Recipe, found: list[list[Any]]) -> list[str]:
        """How the settings differ from those that the results themselves carry."""
        names = [name for name, digest in found if digest]
        if not names:
            return ["its results are missing"]
        from marco_paper.recipes import _migration  # slow to import, and seldom needed

        params, settings = now["params"], _recipes.flatten(self._config)
        if params and MADE_WITH not in params:
            return ["there is no record of its settings"]
        stated = _migration.folder_settings(self._outdir)
        for name in names:
            if (stored := _migration.stored_settings(self._outdir, name)) is None:
                return [f"{name} cannot be used"]
            wanted = {key: settings[key] for key in stored if key in settings}
            wanted |= params.get(MADE_WITH, {})
            made = {key: value for key, value in (stated | stored).items() if key in wanted}
            if changes := _recipes.setting_changes(made, wanted):
                return changes
        return []

    def _tell(self, rule: str, verb: str, reasons: list[str]) -> None:
        if news := [reason for reason in reasons if reason not in self._told[rule]]:
            self._told[rule].update(news)
            logger.info(f"{rule} {verb}: {'; '.join(news)}.")


class _PlannedJob:
    """As much of a job as a function among its params can ask for."""

    def __init__(self, rule: Any, wildcards: dict[str, str], inputs: Any) -> None:
        self._expand = partial(rule.expand_resources, wildcards, inputs, 1)

    @cached_property
    def resources(self) -> Any:
        return self._expand()

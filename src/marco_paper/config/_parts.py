"""Which experiments are built, and at what sizes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marco_paper import recipes

_BEFORE_REPLICATES = "0.1.0"  # the version of both releases that had none


def shrink(config: dict[str, Any], given: Any, schema: Mapping[str, Any]) -> None:
    """Give each setting that has its default, and is not in `given`, its `smoke` value."""
    given = given if isinstance(given, Mapping) else {}
    for key, part in schema.get("properties", {}).items():
        if "smoke" not in part:
            shrink(config.get(key, {}), given.get(key), part)
        elif key not in given and config[key] == part["default"]:
            config[key] = part["smoke"]


def parts(config: Mapping[str, Any]) -> str:
    """Gives "first" or "both". To keep the draws of an earlier release is to sample nothing."""
    if config["parts"] != "auto":
        return config["parts"]
    outdir = Path(config["outdir"])
    if not config["keep_old_draws"] or (outdir / "runs/beyond").exists():
        return "both"
    code = [record.get("recipe", {}).get("modules") for record in recipes.records(outdir).values()]
    return "first" if (outdir / "runs").exists() and not (code and all(code)) else "both"


def leave_out_additions(config: dict[str, Any]) -> None:
    """Where an earlier release's draws are kept, switch off the experiments that it lacked."""
    if config["parts"] != "auto" or not config["keep_old_draws"]:
        return
    outdir = Path(config["outdir"])
    versions = {
        record.get("software", {}).get("version", _BEFORE_REPLICATES)
        for record in recipes.records(outdir).values()
    }
    if (outdir / "runs").exists() and (not versions or _BEFORE_REPLICATES in versions):
        config.get("small_replicates", {})["seeds"] = []
        config.get("beyond", {}).pop("robust", None)

"""Whether the second part is built, and at what sizes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marco_paper import recipes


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

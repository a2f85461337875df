"""The settings of results whose job left no recipe, as in the first release's output folders."""

from pathlib import Path
from typing import Any

from marco_paper import runs
from marco_paper.errors import StudyError
from marco_paper.files import read_json
from marco_paper.recipes._recipes import flatten

_UNREADABLE = (OSError, StudyError, KeyError)


def stored_settings(outdir: Path, name: str) -> dict[str, Any] | None:
    """What the file `name` says of its own settings, by dotted key. None if it is unusable."""
    try:
        return flatten(_stored(outdir, name))
    except _UNREADABLE:
        return None


def folder_settings(outdir: Path) -> dict[str, Any]:
    """For what a file leaves unsaid. provenance.json may be wrong, so the runs overrule it."""
    try:
        stated = flatten(read_json(outdir / "provenance.json")["config"])
    except _UNREADABLE:
        stated = {}
    return stated | (stored_settings(outdir, "runs/deblurring/marco.npz") or {})


def _stored(outdir: Path, name: str) -> dict[str, Any]:
    if name == "data/funnel_demonstration.json":
        (funnel,) = read_json(outdir / name)["funnels"]
        return {"funnel.demonstration.sigma": funnel["sigma"]}
    if name == "data/funnel_scaling.json":
        return _grid(read_json(outdir / name)["funnels"])
    if not name.endswith(".npz"):
        return {}
    header, arrays = runs.load(outdir / name)

    def part(*keys: str) -> dict[str, Any]:
        return {key: header[key] for key in keys}

    sizes = ("chains", "warmup", "draws")
    match Path(name).with_suffix("").parts:
        case ("data", "deblurring"):
            return {"deblurring": part("seed", "image", "size", "blur", "noise_sd")}
        case ("runs" | "diagnostics", "deblurring", _):
            if header != runs.load(outdir / "runs/deblurring" / Path(name).name).header:
                raise StudyError(f"{name} belongs to another run.")
            return {"deblurring": header["settings"], "sampling": part(*sizes)}
        case ("runs", "funnel", "demonstration", _):
            own = part("seed") | {"sigma": header["settings"]["sigma"]}
            return {"funnel.demonstration": own, "sampling": part(*sizes)}
        case ("runs", "funnel", "scaling", _):
            return _grid(header["funnels"]) | {"sampling": part(*sizes)}
        case ("runs", "theory"):
            return {"theory": header["settings"]}
        case ("runs", "calibration"):
            return {"calibration": part("seed", "size", "replicates")}
        case ("runs", "recovery"):
            return {
                "calibration": part("seed"),
                "deblurring": part("prior_sd") | {"size": len(arrays["sharp"])},
                "sampling": dict(zip(("chains", "draws"), arrays["y"].shape, strict=False)),
            }
        case ("runs", "restoration"):
            stems = [row["image"] for row in header["rows"] if row["fit"] == "paper_periodic"]
            paths = folder_settings(outdir).get("restoration.images", [])
            images = paths if [Path(path).stem for path in paths] == stems else stems
            size = len(arrays["0_truth"]) + 2 * header["rim"]
            return {"restoration": {"size": size, "images": images}}
    return {}


def _grid(funnels: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        f"funnel.scaling.{key}s": list(dict.fromkeys(funnel[key] for funnel in funnels))
        for key in ("sigma", "dim")
    }

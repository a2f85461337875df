"""How 023de4f/ was made. In a checkout of that commit: python write_023de4f.py SMOKE_OUTPUT"""

import ast
import contextlib
import importlib
import inspect
import json
import pkgutil
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import skimage.data

import marco
import marco_paper
from marco_paper import runs
from marco_paper.calibration.compute import calibrate
from marco_paper.calibration.recovery import recover
from marco_paper.deblurring import data, pixels, sampling
from marco_paper.funnel.data import write_funnels
from marco_paper.funnel.sampling import demonstrate, scale
from marco_paper.layout import lay_out

HERE = Path(__file__).resolve().parent
ROOT, OUT = HERE.parents[1], HERE / "023de4f"
SIZES = {"chains": 2, "warmup": 100, "draws": 20}
BLUR = {"s1": 1.2, "s2": 2.4, "rho": 0.35}


class Elided:
    def __repr__(self):
        return "..."


def parameters(value):
    """Such as "(a, b=..., *, c)"; or None for a constant, and for a class with no constructor."""
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return None
    try:
        found = inspect.signature(value).parameters.values()
    except ValueError:
        return None
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else Elided())
        for p in found
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(bare))


def offered(module):
    """The names that a module exports, or else those that it defines, with classes' methods."""
    if hasattr(module, "__all__"):
        return {name: parameters(getattr(module, name)) for name in module.__all__}
    names = {}
    for node in ast.parse(Path(module.__file__).read_text("utf-8")).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            value = getattr(module, node.name)
            names[node.name] = parameters(value)
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                if isinstance(member, ast.FunctionDef):
                    names[f"{node.name}.{member.name}"] = parameters(getattr(value, member.name))
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            names |= {leaf.id: None for leaf in ast.walk(target) if isinstance(leaf, ast.Name)}
    if module.__doc__.endswith("Private."):  # its functions take private types
        names = dict.fromkeys(names)
    return {name: text for name, text in names.items() if "._" not in f".{name}"}


def write_interface():
    paths = []
    for package in (marco, marco_paper):
        below = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        paths += [package.__name__, *(found.name for found in below if "._" not in found.name)]
    interface = {path: offered(importlib.import_module(path)) for path in paths}
    (OUT / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


def write_settings():
    shutil.copy(ROOT / "config.yaml", OUT)
    shutil.copy(ROOT / "workflow/smoke.yaml", OUT)
    shutil.copy(ROOT / "slurm/config.yaml", OUT / "slurm.yaml")
    Path("source").mkdir()
    shutil.copy(ROOT / "config.yaml", "source")
    Path("source/Snakefile").touch()
    lay_out(Path("study"), Path("source"))
    shutil.copy("study/.marco-paper.json", OUT / "layout.json")


def write_summary():
    # Too small and too sharp a picture, so that the summary has a warning.
    np.save("photo.npy", skimage.data.camera()[100:148, 200:240])
    program = Path(sys.executable).with_name("marco")
    subprocess.run([program, "deblur", "photo.npy", "-o", "out", "--rho", "0"], check=True)
    shutil.copy("out/summary.json", OUT)


def write_runs(smoke):
    observation, run = "data/deblurring.npz", "runs/deblurring/marco.npz"
    settings = {"seed": 0, "image": "camera", "size": 8, "blur": BLUR, "noise_sd": 0.01}
    data.synthesize(observation, settings)
    sampling.sample(observation, "marco", SIZES, 0.0625, run, "runs/deblurring/marco_x.npy")
    pixels.diagnose_pixels(run, "runs/deblurring/marco_x.npy", "diagnostics/deblurring/marco.npz")
    write_funnels("one.json", [3.0], [1])
    demonstrate("one.json", 0, SIZES, {"marco": "runs/funnel/demonstration/marco.npz"})
    write_funnels("grid.json", [1.0], [4, 16])
    scale("grid.json", "marco", 0, SIZES, "runs/funnel/scaling/marco_seed0.npz")
    calibrate("runs/calibration.npz", 0, 4, 10)
    recover("runs/recovery.npz", seed=0, size=8, blur=BLUR, noise_sd=0.01, prior_sd=0.0625, **SIZES)
    for name, side in (("runs/theory.npz", 2), ("runs/restoration.npz", 4)):
        header, arrays = runs.load(smoke / name)
        runs.save(name, header, {key: a[(slice(side),) * a.ndim] for key, a in arrays.items()})
    with zipfile.ZipFile(OUT / "runs.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(Path().rglob("*.npz")):
            archive.write(path)


if __name__ == "__main__":
    smoke = Path(sys.argv[1]).resolve()
    OUT.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_interface()
        write_settings()
        write_summary()
        write_runs(smoke)
        marco.sample(marco.models.funnel(3, 1.0), 7, kernel="mala", store=OUT / "store", **SIZES)

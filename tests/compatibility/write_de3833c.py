"""How de3833c/ was made. In a checkout of that commit: python PATH/write_de3833c.py NEW_FOLDER

The smoke study is built in NEW_FOLDER.
"""

import ast
import contextlib
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import skimage.data
import tifffile
from scipy import ndimage
from write_023de4f import offered, parameters

import marco

ROOT, OUT = Path.cwd(), Path(__file__).resolve().parent / "de3833c"
PROGRAMS = Path(sys.executable).parent
WORKFLOW = ("Snakefile", "config.yaml", "profiles/**/*", "slurm/*", "workflow/**/*")
# What docs/pipeline.md offers to a stage, and what a script reaches through `getattr`.
ALSO_USED = """
files.atomic files.read_json runs.save style.new_figure errors.StudyError
samplers.SAMPLERS samplers.LABELS samplers.COLORS samplers.RHAT_LIMIT
beyond.answers.tomography beyond.answers.inexact beyond.answers.counts
"""


def used_by(text):
    """The dotted names of marco_paper that a script or a file of rules uses."""
    for line in re.findall(r"from marco_paper.*", text):
        (node,) = ast.parse(line).body
        module = importlib.import_module(node.module)
        for alias in node.names:
            path = f"{node.module}.{alias.name}"
            if inspect.ismodule(getattr(module, alias.name, module)):
                names = re.findall(rf"(?<![\w./]){alias.name}\.(\w+)", text)
                inner = importlib.import_module(path)
                yield from (f"{path}.{name}" for name in names if hasattr(inner, name))
            else:
                yield path


def write_interface():
    interface = {module.__name__: offered(module) for module in (marco, marco.models)}
    sources = [ROOT / "Snakefile", *ROOT.glob("workflow/*/*.smk"), *ROOT.glob("workflow/*/*.py")]
    used = {name for source in sources for name in used_by(source.read_text("utf-8"))}
    for dotted in sorted(used | {f"marco_paper.{name}" for name in ALSO_USED.split()}):
        path, _, name = dotted.rpartition(".")
        value = getattr(importlib.import_module(path), name)
        interface.setdefault(path, {})[name] = parameters(value)
    (OUT / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


def pack(name, root, patterns):
    with zipfile.ZipFile(OUT / name, "w", zipfile.ZIP_LZMA) as archive:
        for path in sorted(path for pattern in patterns for path in root.glob(pattern)):
            if path.is_file():
                archive.write(path, path.relative_to(root))


def write_study(folder):
    subprocess.run([PROGRAMS / "marco-paper", folder, "--smoke", "--cores", "2"], check=True)
    pack("workflow.zip", folder, WORKFLOW)
    pack("smoke.zip", folder / "results/smoke", ("**/*.npz", "**/*.json", "**/*.csv"))


def levels(data):
    tau = numpyro.sample("tau", dist.HalfNormal(2))
    with numpyro.plate("site", 3):
        level = numpyro.sample("level", dist.Normal(0, tau))
        numpyro.sample("data", dist.Normal(level, 1), obs=data)


def write_store():
    model = marco.from_numpyro(levels, np.array([-1.0, 0.5, 2.0]))
    groups = {"log_likelihood": True, "predictive": True}
    marco.sample(model, 7, chains=2, draws=20, store=OUT / "store", **groups)


def write_summary():
    """Of two channels with a pixel size and a hole."""
    scene = ndimage.gaussian_filter(skimage.data.camera()[100:164, 200:280] / 255, 1.5)
    stack = scene + 0.005 * np.random.default_rng(0).normal(size=(2, *scene.shape))
    stack[:, 20:24, 30:35] = np.nan
    about = {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "CYX", "unit": "um"}}
    tifffile.imwrite("stack.tif", stack.astype(np.float32), **about)
    subprocess.run([PROGRAMS / "marco", "deblur", "stack.tif", "-o", "out"], check=True)
    shutil.copy("out/summary.json", OUT)


if __name__ == "__main__":
    assert Path(marco.__file__).is_relative_to(ROOT)
    OUT.mkdir()
    write_interface()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_store()
        write_summary()
    write_study(Path(sys.argv[1]).resolve())

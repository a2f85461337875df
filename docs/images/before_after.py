"""Remake before_after.jpg: `python docs/images/before_after.py`, with the `paper` extra installed.

The photograph is NASA's portrait of Eileen Collins (public domain), from scikit-image.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from marco_paper.restoration.cases import CASES
from marco_paper.restoration.scenes import observe, photograph

GAP = 8

case = next(case for case in CASES if case.photograph == "astronaut" and case.colour)
observed = observe(photograph(case.photograph, case.colour), case).observed
before = Image.fromarray(np.rint(255 * observed).astype(np.uint8))
pair = Image.new("RGB", (2 * before.width + GAP, before.height), "white")
pair.paste(before)
with tempfile.TemporaryDirectory() as folder:
    before.save(Path(folder) / "blurred.png")
    command = [str(Path(sys.executable).with_name("marco")), "deblur", "blurred.png", "-o", "out"]
    subprocess.run(command, cwd=folder, check=True)
    with Image.open(Path(folder) / "out/restored.png") as after:
        pair.paste(after, (before.width + GAP, 0))
pair.save(Path(__file__).with_suffix(".jpg"), quality=88)

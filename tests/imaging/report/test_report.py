"""report.html in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from support.pictures import as_bytes, scene

from marco._cli import main
from marco.imaging.report import _page

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, BROWSERS)), None)
NAME = '<img src=x onerror=alert(1)> & {{ 7*7 }} <b>"é" ' + "long" * 30 + ".png"

# The report allows no scripts, so a page around it looks in, at a desktop's and a phone's width.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8">
<iframe src="report.html" width="1200"></iframe><iframe src="report.html" width="360"></iframe>
<pre></pre><script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    title: page.title,
    heading: page.querySelector("h1").textContent,
    warnings: [...page.querySelectorAll("[role=alert]")].map(alert => alert.innerText),
    images: [...page.images].map(image => ({
      alt: image.alt,
      decoded: image.naturalWidth > 0,
      embedded: image.src.startsWith("data:"),
      top: image.getBoundingClientRect().top,
    })),
    families: [...page.querySelectorAll(".families tbody th")].map(cell => cell.innerText),
    outside: page.querySelectorAll("script, link, iframe, object, [href]").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    s1: page.querySelector(".parameters tbody td").innerText,
  })));
</script>"""


def inspect(folder):
    (folder / "inspector.html").write_text(INSPECTOR)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    profile = f"--user-data-dir={folder / 'profile'}"
    command = [CHROMIUM, *flags.split(), profile, (folder / "inspector.html").as_uri()]
    page = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", page)[1]))


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_report_shows_everything_by_itself(without_chains, few_probes, tmp_path, monkeypatch):
    monkeypatch.setattr(_page, "_LARGEST_SIDE", 50)  # so that this image counts as large
    overexposed = np.minimum(1.6 * scene(64, colour=True).observed, 1)
    Image.fromarray(as_bytes(overexposed)).save(tmp_path / NAME)
    assert main(["deblur", str(tmp_path / NAME), "-o", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    (tmp_path / "alone").mkdir()
    shutil.copy(tmp_path / "out/report.html", tmp_path / "alone")

    desktop, phone = inspect(tmp_path / "alone")
    for page in (desktop, phone):
        assert page["title"] == page["heading"] == f"{NAME}, deblurred"
        assert page["warnings"] == [f"Warning. {each['message']}" for each in summary["warnings"]]
        assert "clipped highlights" in " ".join(page["warnings"])
        assert len(page["images"]) == 2 + 2 + 4 + 6  # whole, centre, maps and blur, traces
        assert any("not to be trusted" in image["alt"] for image in page["images"])
        assert all(image["decoded"] and image["embedded"] for image in page["images"])
        assert page["families"] == ["gaussian (chosen)", "motion", "defocus", "airy"]
        assert page["outside"] == page["overflow"] == 0
        assert float(page["s1"]) == pytest.approx(summary["parameters"]["s1"]["mean"], rel=1e-3)
    assert desktop["images"][0]["top"] == desktop["images"][1]["top"]
    assert phone["images"][0]["top"] < phone["images"][1]["top"]

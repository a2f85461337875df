"""Runs a page's examples, and writes what they print and draw into the page.

    python docs/_examples.py [PAGE ...]    # by default, every page whose examples have changed

A page's `python` and `sh` blocks run in order, in one empty folder. What a block prints goes in a
`text` block under it. Each figure goes in the file that a link under the block names, in
`images/made/`. A comment at the page's end has the digest of the code that made them. A `py` or
`jinja` block whose first line is a path, as a comment, is written to that file.
"""

import contextlib
import hashlib
import io
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh|py(?=\n# \S+\n)|jinja)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?P<links>(?:\n!\[[^]]+\]\([^)]*images/made/[^)]+\)\n)*)",
    re.M,
)
STAMP = re.compile(r"\n<!-- docs/_examples\.py wrote the output above, for the code (\w+)\. -->\n")


class Output(NamedTuple):
    printed: str
    figures: list[Image.Image]


def examples(page: Path) -> list[re.Match[str]]:
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def figure_files(page: Path, example: re.Match[str]) -> list[Path]:
    return [(page.parent / link).resolve() for link in re.findall(r"\]\((.+)\)", example["links"])]


def is_current(page: Path) -> bool:
    """Whether the page's output is that of its present code."""
    stamps = STAMP.findall(page.read_text("utf-8"))
    return stamps == ([_digest(page)] if examples(page) else [])


def run(page: Path) -> list[Output]:
    import matplotlib.pyplot as plt

    import marco

    plt.switch_backend("agg")
    plt.close("all")
    namespace: dict[str, Any] = {"__name__": "__main__"}
    outputs = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in examples(page):
            with warnings.catch_warnings():
                warnings.simplefilter("error", marco.ConvergenceWarning)
                warnings.filterwarnings("error", category=UserWarning, module="__main__")
                warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
                lines = _printed(page, example, namespace).rstrip().splitlines()
            figures = [_picture(plt.figure(number)) for number in plt.get_fignums()]
            plt.close("all")
            outputs.append(Output("".join(f"{line.rstrip()}\n" for line in lines), figures))
    return outputs


def refresh(page: Path) -> None:
    outputs = iter(run(page))

    def with_output(example: re.Match[str]) -> str:
        (printed, figures), files = next(outputs), figure_files(page, example)
        if len(figures) != len(files):
            sys.exit(f"{page}: a block draws {len(figures)} figures, and links to {len(files)}.")
        for figure, file in zip(figures, files, strict=True):
            figure.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, optimize=True)
        shown = f"\n```text\n{printed}```\n" if printed else ""
        return f"```{example['language']}\n{example['code']}```\n{shown}{example['links']}"

    text = EXAMPLE.sub(with_output, STAMP.sub("", page.read_text("utf-8")))
    stamp = f"\n<!-- docs/_examples.py wrote the output above, for the code {_digest(page)}. -->\n"
    page.write_text(text + stamp * bool(examples(page)), "utf-8")


def _digest(page: Path) -> str:
    code = "".join(example["code"] for example in examples(page))
    return hashlib.sha256(code.encode()).hexdigest()[:12]


def _printed(page: Path, example: re.Match[str], namespace: dict[str, Any]) -> str:
    if example["language"] in ("py", "jinja"):
        Path(example["code"].split()[1]).write_text(example["code"], "utf-8")
        return ""
    if example["language"] == "sh":
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return subprocess.check_output(
            ["sh", "-ec", example["code"]],
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            env=os.environ | {"PATH": path},
        )
    # Blank lines in front give a traceback the page's own line numbers.
    code = "\n" * example.string.count("\n", 0, example.start("code")) + example["code"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, str(page), "exec"), namespace)
    return printed.getvalue()


def _picture(figure: Any) -> Image.Image:
    figure.savefig(file := io.BytesIO(), format="png", dpi=120, bbox_inches="tight")
    return Image.open(file).convert("RGB")


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or [page for page in PAGES if not is_current(page)]:
        print(f"Running the examples of {page.name}", flush=True)
        refresh(page)

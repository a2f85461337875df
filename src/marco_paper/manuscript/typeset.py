"""Running TeX, and showing the line that matters when it fails."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from marco_paper.errors import StudyError
from marco_paper.files import PathLike, atomic

# One file from each of Debian's packages that the manuscript needs.
_DEBIAN_PACKAGES = {
    "texlive-latex-base": "natbib.sty",
    "texlive-latex-recommended": "booktabs.sty",
    "lmodern": "lmodern.sty",
}
_MOST_PASSES = 5


def _has_pdflatex() -> bool:
    if not all(shutil.which(program) for program in ("pdflatex", "bibtex", "kpsewhich")):
        return False
    found = subprocess.run(["kpsewhich", *_DEBIAN_PACKAGES.values()], capture_output=True)
    return found.returncode == 0


def missing_tex() -> str | None:
    """How to install TeX, or None if the manuscript can be typeset."""
    if _has_pdflatex() or shutil.which("tectonic"):
        return None
    if shutil.which("apt-get") and "CONDA_PREFIX" not in os.environ:
        command = f"sudo apt-get install --no-install-recommends {' '.join(_DEBIAN_PACKAGES)}"
    elif shutil.which("brew") and "CONDA_PREFIX" not in os.environ:
        command = "brew install tectonic"
    else:
        command = "conda install -c conda-forge tectonic"
    return f"TeX is missing or incomplete. Run this, then build again:\n  {command}"


def typeset(source: PathLike, bibliography: PathLike, figures: PathLike, pdf: PathLike) -> None:
    """Typeset `source` in a fresh folder, so that TeX meets no path of the user's."""
    if advice := missing_tex():
        raise StudyError(advice)
    with atomic(pdf) as partial:
        folder = partial.parent
        shutil.copyfile(source, partial.with_suffix(".tex"))
        shutil.copyfile(bibliography, folder / "references.bib")
        (folder / "figures").symlink_to(Path(figures).resolve())

        def run(*command: str) -> str:
            done = subprocess.run(
                command,
                cwd=folder,
                env=os.environ | {"max_print_line": "1000"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            if done.returncode:
                print(done.stdout, file=sys.stderr)
                raise StudyError(f"{command[0]} stopped on {source}:\n{_cause(done.stdout)}")
            return done.stdout

        if _has_pdflatex():
            latex = ("pdflatex", "-interaction=nonstopmode", "-halt-on-error", partial.stem)
            run(*latex)
            run("bibtex", partial.stem)
            for _ in range(_MOST_PASSES):
                if "Rerun" not in run(*latex):
                    break
        else:
            run("tectonic", "--keep-logs", f"{partial.stem}.tex")
        log = partial.with_suffix(".log").read_text(errors="replace")
        print(log, file=sys.stderr)
        if loose := re.findall(r"Warning: (.*(?:undefined on input|multiply defined).*)", log):
            raise StudyError("\n  ".join([f"{source} has loose references:", *loose]))


def _cause(output: str) -> str:
    """TeX's error and the line of source that it quotes, or else the end of its output."""
    error = re.search(r"^!.*\n(?:.*\n){0,20}?l\.\d+.*\n.*", output, re.M)
    return error[0] if error else "\n".join(output.splitlines()[-12:])


if __name__ == "__main__":  # for the Makefile: what to install, if anything
    print(*(_DEBIAN_PACKAGES if missing_tex() else ()))

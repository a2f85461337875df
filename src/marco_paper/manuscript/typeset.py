"""Running TeX, and showing the line that matters when it fails."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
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
_NO_NETWORK = r"(?i)bundle|download|internet|network|dns error|sending request"
_OFFLINE_CURE = (
    "\nTectonic downloads TeX's packages, and seems to have no network here. Run the same command "
    "on a machine that has, such as a login node, or install TeX Live. Only the PDF is left."
)


def _tex_live() -> str | None:
    """The folder of a pdflatex that has the packages. Conda's has none, and hides the system's."""
    for folder in dict.fromkeys(os.get_exec_path()):
        if all(shutil.which(name, path=folder) for name in ("pdflatex", "bibtex", "kpsewhich")):
            search = [str(Path(folder, "kpsewhich")), *_DEBIAN_PACKAGES.values()]
            if subprocess.run(search, capture_output=True).returncode == 0:
                return str(Path(folder).absolute())
    return None


def missing_tex() -> str | None:
    """How to install TeX, or None if the manuscript can be typeset."""
    if _tex_live() or shutil.which("tectonic"):
        return None
    if shutil.which("apt-get") and "CONDA_PREFIX" not in os.environ:
        command = f"sudo apt-get install --no-install-recommends {' '.join(_DEBIAN_PACKAGES)}"
    elif shutil.which("brew") and "CONDA_PREFIX" not in os.environ:
        command = "brew install tectonic"
    else:
        command = "conda install -c conda-forge tectonic"
    return f"TeX is missing or incomplete. Run this, then build again:\n  {command}"


def typeset(
    source: PathLike,
    bibliography: PathLike,
    figures: PathLike,
    pdf: PathLike,
    archive: PathLike | None = None,
) -> None:
    """Typeset `source` in a fresh folder, so that TeX meets no path of the user's.

    `archive` is a .tar.gz to write, with all that it takes to do the same elsewhere.
    """
    if advice := missing_tex():
        raise StudyError(advice)
    tex_live = _tex_live()
    search_path = os.pathsep.join(filter(None, [tex_live, *os.get_exec_path()]))
    with atomic(pdf) as partial:
        folder = partial.parent
        shutil.copyfile(source, partial.with_suffix(".tex"))
        shutil.copyfile(bibliography, folder / "references.bib")
        (folder / "figures").symlink_to(Path(figures).resolve())

        def run(*command: str) -> str:
            done = subprocess.run(
                command,
                cwd=folder,
                env=os.environ | {"max_print_line": "1000", "PATH": search_path},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            if done.returncode:
                print(done.stdout, file=sys.stderr)
                offline = command[0] == "tectonic" and re.search(_NO_NETWORK, done.stdout)
                cause = _cause(done.stdout) + (_OFFLINE_CURE if offline else "")
                raise StudyError(f"{command[0]} stopped on {source}:\n{cause}")
            return done.stdout

        if tex_live:
            latex = ("pdflatex", "-interaction=nonstopmode", "-halt-on-error", partial.stem)
            run(*latex)
            run("bibtex", partial.stem)
            for _ in range(_MOST_PASSES):
                if "Rerun" not in run(*latex):
                    break
        else:
            run("tectonic", "--keep-logs", "--keep-intermediates", f"{partial.stem}.tex")
        log = partial.with_suffix(".log").read_text(errors="replace")
        print(log, file=sys.stderr)
        if loose := re.findall(r"Warning: (.*(?:undefined on input|multiply defined).*)", log):
            raise StudyError("\n  ".join([f"{source} has loose references:", *loose]))
        if archive:
            _pack(partial.with_suffix(".tex"), archive)


def _pack(source: Path, archive: PathLike) -> None:
    """The source, its references as BibTeX set them, and the figures that it names."""
    folder, text = source.parent, source.read_text(encoding="utf-8")
    files = [source, source.with_suffix(".bbl"), folder / "references.bib"]
    for path in sorted((folder / "figures").rglob("*.*")):
        name = path.relative_to(folder / "figures")
        if f"{name}}}" in text or f"{name.with_suffix('')}}}" in text:
            files.append(path)
    with atomic(archive) as partial, tarfile.open(partial, "w:gz") as packed:
        for path in files:
            entry = tarfile.TarInfo(path.relative_to(folder).as_posix())  # with no owner or date
            entry.size = path.stat().st_size
            with path.open("rb") as content:
                packed.addfile(entry, content)


def _cause(output: str) -> str:
    """TeX's error and the line of source that it quotes, or else the end of its output."""
    error = re.search(r"^!.*\n(?:.*\n){0,20}?l\.\d+.*\n.*", output, re.M)
    return error[0] if error else "\n".join(output.splitlines()[-12:])


if __name__ == "__main__":  # for the Makefile: what to install, if anything
    print(*(_DEBIAN_PACKAGES if missing_tex() else ()))

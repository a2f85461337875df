"""Text stays text, numbers print as they should, and TeX's failures are legible."""

import shutil
import subprocess

import pytest
from workflow.support import ROOT, configured

from marco_paper.errors import StudyError
from marco_paper.manuscript import text
from marco_paper.manuscript.render import render, render_manuscript
from marco_paper.manuscript.typeset import missing_tex, typeset
from marco_paper.style import new_figure, save_figure

needs_tex = pytest.mark.skipif(missing_tex() is not None, reason="TeX is not installed")


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (text.whole(31756.8), "31{,}757"),
        (text.fixed(-0.001, 2), "0.00"),
        (text.sig(2.468), "2.47"),
        (text.sig(9.996), "10.0"),
        (text.sig(31757, 2), "32{,}000"),
        (text.sig(0.0), "0"),
        (text.sig(1.73e-4, 2), r"1.7\times10^{-4}"),
        (text.sig(float("inf")), r"\infty"),
        (text.as_tex(0.0625), "0.0625"),
        (text.as_tex(1.25e-5), r"1.25\times10^{-5}"),
    ],
)
def test_numbers(found, expected):
    assert found == rf"\ensuremath{{{expected}}}"


def test_the_dagger_follows_rhat():
    marked = [bool(text.dagger(rhat)) for rhat in (1.0, 1.01, 1.011, float("inf"), float("nan"))]
    assert marked == [False, False, True, True, True]


@pytest.mark.parametrize("source", ["<< absent >>", "<< absent | sig >>", "<< nothing >>"])
def test_a_missing_value_stops_the_build(tmp_path, source):
    (tmp_path / "10_a.tex.j2").write_text(source)
    with pytest.raises(StudyError, match=r"10_a.tex.j2 cannot be filled in"):
        render(tmp_path / "10_a.tex.j2", {"nothing": None})


def build(folder, body, **settings):
    folder.mkdir(exist_ok=True)
    (folder / "10_a.tex.j2").write_text(rf"\citet{{chowdhary}} {body}")
    source = render_manuscript(
        ROOT / "paper/main.tex.j2", [folder / "10_a.tex.j2"], [], configured(**settings)
    )
    (folder / "paper.tex").write_text(source, encoding="utf-8")
    made = folder / "paper.pdf", folder / "paper.tar.gz"
    typeset(folder / "paper.tex", ROOT / "paper/references.bib", folder / "plots", *made)
    return folder / "paper.pdf"


@needs_tex
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="poppler is not installed")
def test_a_title_and_a_path_stay_text(tmp_path):
    title = r"a_b 5% & #1 \input{x} $ ^ ~ -- <é>"
    letters = "".join(c for c in map(chr, range(0x20, 0x2300)) if not text.untypesettable(c))
    pdf = build(tmp_path / r"é a_%&#\b", text.escape(" ".join(letters)), title=title, smoke=True)
    printed = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, text=True).stdout
    assert printed.splitlines()[0] == title
    assert "prove nothing" in printed


@needs_tex
@pytest.mark.parametrize(
    ("body", "message"),
    [
        (r"some \misspelt word", r"Undefined control sequence.\nl.\d+ .*\\misspelt"),
        (r"\ref{sec:nowhere}", r"loose references:\n.*sec:nowhere"),
    ],
)
def test_a_tex_failure_shows_the_line_that_matters_and_leaves_no_pdf(tmp_path, body, message):
    with pytest.raises(StudyError, match=message):
        build(tmp_path / "paper", body)
    assert not list(tmp_path.glob("**/*.pdf"))


@needs_tex
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is Tectonic here")
def test_the_archive_typesets_by_itself_and_has_the_appendix_last(tmp_path):
    for name in ("a/used", "unused"):
        save_figure(tmp_path / f"paper/plots/{name}.pdf", new_figure(1))
    build(tmp_path / "paper", "\\includegraphics{a/used.pdf}\n\\appendix\n\\section{Last}")
    empty = tmp_path / "empty"
    empty.mkdir()
    subprocess.run(["tar", "-xzf", tmp_path / "paper/paper.tar.gz"], cwd=empty, check=True)
    shutil.rmtree(tmp_path / "paper")
    assert [path.name for path in empty.rglob("*.pdf")] == ["used.pdf"]
    for _ in range(2):  # and no BibTeX
        log = subprocess.check_output(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=empty)
    assert b"undefined" not in log
    assert "{A}Last" in (empty / "paper.aux").read_text()


def programs(folder, **bodies):
    for name, body in bodies.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)


@needs_tex
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is Tectonic here")
def test_a_pdflatex_without_packages_does_not_hide_a_whole_one(tmp_path, monkeypatch):
    programs(tmp_path, **dict.fromkeys(["pdflatex", "bibtex", "kpsewhich", "tectonic"], "exit 1"))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    with pytest.raises(StudyError, match="Undefined control sequence"):
        build(tmp_path / "paper", r"\misspelt")


def test_tectonic_without_a_network_says_where_to_typeset(tmp_path, monkeypatch):
    programs(tmp_path, tectonic="echo 'error: error sending request for url'; exit 1")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StudyError, match=r"no network here.*login node"):
        build(tmp_path / "paper", "")

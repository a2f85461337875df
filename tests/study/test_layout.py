"""`marco-paper` never overwrites what the user changed."""

import subprocess
import sys

import pytest

from marco_paper.errors import StudyError
from marco_paper.layout import lay_out


def release(folder, files):
    for name, text in {"Snakefile": "rules", **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_a_new_release_updates_only_the_files_that_the_user_left_alone(tmp_path):
    names = ["config.yaml", "paper/a", "paper/b", "workflow/gone", "workflow/gone_but_edited"]
    study = tmp_path / "étude 1"
    lay_out(study, release(tmp_path / "1", dict.fromkeys(names, "old")))
    for name in ("config.yaml", "paper/a", "workflow/gone_but_edited", "workflow/own"):
        (study / name).write_text("mine")
    untouched = (study / "Snakefile").stat().st_mtime_ns

    newer = release(tmp_path / "2", {"config.yaml": "old", "paper/a": "new", "paper/b": "new"})
    assert lay_out(study, newer) == ["paper/a"]
    assert lay_out(study, newer) == []

    found = {str(p.relative_to(study)): p.read_text() for p in study.glob("[!.]*/*")}
    mine = dict.fromkeys(["paper/a", "workflow/gone_but_edited", "workflow/own"], "mine")
    assert found == {"paper/b": "new", **mine}
    assert (study / "config.yaml").read_text() == "mine"
    assert (study / "Snakefile").stat().st_mtime_ns == untouched


def test_a_config_that_was_there_first_is_kept(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    assert lay_out(tmp_path) == ["config.yaml"]
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_another_workflows_folder_is_left_alone(tmp_path):
    with pytest.raises(StudyError, match="another workflow's Snakefile"):
        lay_out(release(tmp_path, {}))
    assert [path.name for path in tmp_path.iterdir()] == ["Snakefile"]


def test_a_missing_extra_is_named(tmp_path):
    code = "import sys; sys.modules['snakemake'] = None; import marco_paper.cli as cli; cli.main()"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert "needs the `paper` extra" in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("start", ["from marco_paper import build", "cli.main()"])
def test_on_windows_the_snakefile_and_the_command_ask_for_wsl(tmp_path, start):
    windows = "sys.platform = 'win32'; sys.modules['fcntl'] = sys.modules['resource'] = None"
    code = f"import sys; from marco_paper import cli; {windows}; {start}"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert done.returncode == 1
    assert "needs WSL" in done.stderr and "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_an_options_value_is_not_taken_for_the_folder(tmp_path):
    code = "import marco_paper.cli as cli; cli.main()"
    command = [sys.executable, "-c", code, "--smoke", "--cores", "2", "study"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "put DIR before Snakemake's options" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_an_edited_section_follows_its_file_to_a_new_name(tmp_path):
    old, new = (tmp_path / f"paper/sections/{number}_beyond.tex.j2" for number in (85, 68))
    lay_out(tmp_path)
    new.rename(old)
    old.write_text("mine")
    manifest = tmp_path / ".marco-paper.json"
    manifest.write_text(manifest.read_text().replace("68_beyond", "85_beyond"))
    lay_out(tmp_path)
    assert new.read_text() == "mine" and not old.exists()

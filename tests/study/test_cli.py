"""`marco-paper` takes settings in the forms that Snakemake's own parser does not."""

import os
import sys

import pytest
import workflow.support  # noqa: F401 (it keeps Snakemake from any SLURM)

from marco_paper import cli


@pytest.fixture
def handed_on(tmp_path, monkeypatch):
    """The arguments with which `marco-paper` would start Snakemake."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        started = []
        monkeypatch.setattr(sys, "argv", ["marco-paper", "study", *arguments])
        monkeypatch.setattr(os, "execv", lambda _, command: started.extend(command))
        cli.main()
        return started

    return run


def after(command, option):
    assert command.count(option) == 1
    rest = command[command.index(option) + 1 :]
    return rest[: next(i for i, word in enumerate(rest) if word.startswith("--"))]


def test_dotted_keys_and_repeated_options_all_arrive(handed_on, tmp_path):
    from snakemake.cli import parse_config

    for name in ("a.yaml", "b.yaml"):
        (tmp_path / name).touch()
    command = handed_on(
        *("--config", "sampling.draws=200", "funnel.scaling.seeds=[0, 1]", "--smoke"),
        *("--configfile", "a.yaml", "-C", "sampling.chains=2", "deblurring.image=é #1: {a}.png"),
        *("--configfile=b.yaml", "--config=title=x.y", "--dry-run"),
    )
    files = ["workflow/smoke.yaml", str(tmp_path / "a.yaml"), str(tmp_path / "b.yaml")]
    assert after(command, "--configfile") == files
    assert parse_config(after(command, "--config")) == {
        "sampling": {"draws": "200", "chains": "2"},
        "funnel": {"scaling": {"seeds": ["0", "1"]}},
        "deblurring": {"image": "é #1: {a}.png"},
        "title": "x.y",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "sampling.draws", "200"], "not of the form KEY=VALUE"),
        (["--configfile", "absent.yaml"], "absent.yaml is no file"),
    ],
)
def test_a_wrong_form_is_refused_without_a_traceback(handed_on, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        handed_on(*arguments)
    assert message in f"{stop.value}{capsys.readouterr().err}"

"""A store takes one run at a time, and its files have names that any disk can hold."""

import json
import subprocess
import sys
import threading
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from support.checks import short_run

import marco
from marco.runtime import _lock
from marco.runtime._storage import OnDisk, file_names

LIKE = jax.ShapeDtypeStruct((), np.dtype(float))
DRAWS = np.arange(3.0)
# It imports the one file, since the package takes seconds.
HOLDER = """
import pathlib, runpy, sys
folder = pathlib.Path(sys.argv[2])
lock = runpy.run_path(sys.argv[1])["FolderLock"](folder)
(folder / f"{lock.prefix}.x.partial").write_text("draws")
print(flush=True)
sys.stdin.read()
"""


def begun(folder, names=("x",)):
    return OnDisk(folder, dict.fromkeys(names, LIKE), {}, (1, 3))


def assert_finishes(store, folder):
    store.write(0, {"x": DRAWS})
    assert (store.finish({}, {})["x"] == DRAWS).all()
    assert {path.name for path in folder.iterdir()} == {"store.json", "x.npy"}


def assert_refused_untouched(folder):
    def contents():
        return folder.stat().st_mtime_ns, {p.name: p.read_bytes() for p in folder.iterdir()}

    before = contents()
    with pytest.raises(ValueError, match="Another run is writing"):
        begun(folder, ["x", "other"])
    assert contents() == before


def test_a_second_run_is_refused_and_the_first_keeps_its_draws(tmp_path, quick_compilation):
    refusals = []

    def second_run():
        with pytest.raises(ValueError, match="Another run is writing") as refusal:
            short_run(marco.models.funnel(1, 1.0), store=tmp_path)
        refusals.append(refusal)

    first = begun(tmp_path)
    first.write(0, {"x": DRAWS})
    (thread := threading.Thread(target=second_run)).start()
    thread.join()
    assert_refused_untouched(tmp_path)
    assert refusals and (first.finish({}, {})["x"] == DRAWS).all()


def test_of_runs_that_start_at_once_exactly_one_gets_the_store(tmp_path):
    together = threading.Barrier(4)

    def start(_):
        together.wait()
        with suppress(ValueError):
            return begun(tmp_path)

    with ThreadPoolExecutor(4) as pool:
        for _ in range(20):
            (winner,) = filter(None, list(pool.map(start, range(4))))
            winner.discard()
            assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("reaped", [False, True])
def test_another_process_holds_the_store_until_it_is_killed(tmp_path, reaped, monkeypatch):
    monkeypatch.setattr(_lock, "_renewed", None)  # on one machine there is no wait
    command = [sys.executable, "-c", HOLDER, _lock.__file__, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        process = psutil.Process(holder.pid)
        process.suspend()
        try:
            assert_refused_untouched(tmp_path)
        finally:
            holder.kill()
        with suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                pass
        if reaped:
            holder.wait()
        assert_finishes(begun(tmp_path), tmp_path)


def begun_elsewhere(folder, monkeypatch, renewal):
    monkeypatch.setattr(_lock, "RENEWAL", renewal)
    with monkeypatch.context() as patch:
        patch.setattr("platform.node", lambda: "another machine")
        return begun(folder)


def test_a_run_on_another_machine_holds_the_store_by_renewing_its_lock(tmp_path, monkeypatch):
    first = begun_elsewhere(tmp_path, monkeypatch, 0.01)
    assert_refused_untouched(tmp_path)
    assert_finishes(first, tmp_path)


def test_one_that_falls_silent_loses_it_and_cannot_spoil_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(_lock, "PATIENCE", 0.05)
    monkeypatch.setattr(_lock.FolderLock, "_renew", lambda lock: None)
    first, second = begun_elsewhere(tmp_path, monkeypatch, 0.01), begun(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"x\.npy"):
        first.write(0, {"x": -DRAWS})
    with pytest.raises(FileNotFoundError):
        first.finish({}, {})
    first.discard()
    assert_finishes(second, tmp_path)


def test_an_earlier_releases_partial_file_goes_and_the_users_files_stay(tmp_path):
    for name in ("x.partial", "notes.partial", "run-1.lock"):
        (tmp_path / name).touch()
    begun(tmp_path).discard()
    assert {path.name for path in tmp_path.iterdir()} == {"notes.partial", "run-1.lock"}


def test_a_store_stays_where_it_was_begun(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = begun(Path("draws"))
    monkeypatch.chdir(tmp_path / "draws")
    assert_finishes(store, tmp_path / "draws")


def test_every_variable_has_a_file_of_its_own_on_any_disk(tmp_path):
    accents = [unicodedata.normalize(form, "é") for form in ("NFC", "NFD")]
    long = ["a" * 251, "a" * 300, "a" * 301, "σ" * 50]
    names = ["sigma", "Sigma", "SIGMA", "aux", "NUL", "com1.b", "store.json", "", *accents, *long]
    names.append(file_names(names)["Sigma"].removesuffix(".npy"))
    store = begun(tmp_path, names)
    store.write(0, {name: DRAWS + i for i, name in enumerate(names)})
    store.finish({}, {})
    files = json.loads((tmp_path / "store.json").read_text())["variables"]
    assert len({unicodedata.normalize("NFD", f).casefold() for f in files.values()}) == len(names)
    assert not {file.split(".")[0].upper() for file in files.values()} & {"AUX", "NUL", "COM1"}
    for i, name in enumerate(names):
        assert (np.load(tmp_path / files[name]) == DRAWS + i).all()


def test_names_that_any_disk_can_hold_stay_as_they_were():
    plain = ["Sigma", "tau", "auxiliary", "a.con", "com10", "a" * 247]
    quoted = {"1|site": "1%7Csite.npy", "σ": "%CF%83.npy", "Σ": "%CE%A3.npy"}
    assert file_names([*plain, *quoted]) == {name: f"{name}.npy" for name in plain} | quoted

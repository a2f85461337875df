"""Processes that run one job after another, and so import, trace and compile only once.

Snakemake still starts a process for each job. That one keeps the job's lock and CPUs, hands its
script to a worker, and ends as the script does. Workers end with their run, or when long idle.
"""

import atexit
import fcntl
import hashlib
import itertools
import json
import os
import runpy
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import IO

from marco_paper import devices

_POOL = "MARCO_WORKERS"  # the folder of the workers' sockets, and the process that owns it
_WORKER = "MARCO_WORKER"
_IDLE_SECONDS = 120
_LONGEST_SOCKET_PATH = 100


def open_pool() -> None:
    folder = tempfile.mkdtemp(prefix="marco-workers-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ[_POOL] = json.dumps([folder, os.getpid()])


def leave_pool() -> None:
    """For a cluster job, which inherits the environment of another machine."""
    os.environ.pop(_POOL, None)


def is_worker() -> bool:
    return os.environ.get(_WORKER) == str(os.getpid())


def hand_over(kind: object, terminal: IO[str]) -> int | None:
    """Have this script run by a worker of this `kind`. Its exit code, or None if there is no pool.

    A new worker inherits this process's environment, so `kind` must name all that differs in it.
    """
    if _POOL not in os.environ:
        return None
    folder = Path(json.loads(os.environ[_POOL])[0])
    name = hashlib.sha256(repr((kind, sys.executable, Path.cwd())).encode()).hexdigest()[:12]
    if not folder.is_dir() or len(os.fsencode(folder / f"{name}-000")) > _LONGEST_SOCKET_PATH:
        return None
    addresses = (folder / f"{name}-{number}" for number in itertools.count())
    address, claim = next((place, held) for place in addresses if (held := _claim(place)))
    with claim, socket.socket(socket.AF_UNIX) as line:
        if line.connect_ex(str(address)):
            _start(address)
            line.connect(str(address))
        request = {"script": sys.argv[0], "cpus": devices.own_cpus()}
        socket.send_fds(line, [json.dumps(request).encode()], [terminal.fileno()])
        answer = b""
        with suppress(ConnectionError):
            answer = line.recv(1)
    if not answer:
        raise ChildProcessError("The job's process was killed, perhaps for want of memory.")
    return answer[0]


def _claim(address: Path) -> IO[str] | None:
    file = address.with_suffix(".lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def _start(address: Path) -> None:
    address.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(address))
        listener.listen()
        number, nowhere = listener.fileno(), subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", f"from {__name__} import main; main({number})"]
        subprocess.Popen(command, pass_fds=[number], stdin=nowhere, stdout=nowhere, stderr=nowhere)


def _serve(listener: socket.socket) -> None:
    os.environ[_WORKER] = str(os.getpid())
    address, owner = Path(listener.getsockname()), json.loads(os.environ[_POOL])[1]
    listener.settimeout(0.2)
    idle_since = time.monotonic()
    while address.exists():
        try:
            line, _ = listener.accept()
        except TimeoutError:
            try:
                os.kill(owner, 0)
            except OSError:
                shutil.rmtree(address.parent, ignore_errors=True)
                return
            if time.monotonic() - idle_since > _IDLE_SECONDS and (claim := _claim(address)):
                with claim:
                    address.unlink()
            continue
        with line:
            code = _run(line)
            if code:  # a failure may have left anything behind
                address.unlink(missing_ok=True)
            line.sendall(bytes([code]))
        if code:
            return
        idle_since = time.monotonic()


def _run(line: socket.socket) -> int:
    message, (terminal,), _, _ = socket.recv_fds(line, 2**16, 1)
    request, done = json.loads(message), threading.Event()

    def end_with_the_job() -> None:
        with suppress(OSError):
            line.recv(1)
        if not done.is_set():
            os._exit(1)

    threading.Thread(target=end_with_the_job, daemon=True).start()
    devices.move_to_cpus(request["cpus"])
    os.dup2(terminal, 2)
    os.close(terminal)
    search_path = list(sys.path)
    try:
        runpy.run_path(request["script"], run_name="__main__")
    except SystemExit as stop:
        return int(bool(stop.code))
    except Exception:
        traceback.print_exc()
        return 1
    finally:
        done.set()
        sys.path[:] = search_path
        for stream in (sys.stdout, sys.stderr):  # let go of the job's log
            with suppress(OSError):
                stream.flush()
            os.dup2(sys.stdin.fileno(), stream.fileno())
    return 0


def main(listener: int) -> None:
    _serve(socket.socket(fileno=listener))
    os._exit(0)  # taking JAX apart would cost a second

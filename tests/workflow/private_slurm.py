"""A one-node SLURM on loopback with stand-in GPUs, which lives as long as a `with` block."""

import getpass
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil
from workflow.support import wait_for

COMMANDS = "sacct sacctmgr sbatch scancel scontrol sinfo squeue srun sshare"
GPUS = ("standin", "stand-in")
SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin"

SLURM_CONF = """\
ClusterName=local
SlurmctldHost={host}({address})
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MpiDefault=none
MinJobAge=3600
KillWait=2
ReturnToService=2
GresTypes=gpu
NodeName={host} NodeAddr={address} CPUs=3 RealMemory=16000 Gres=gpu:standin:1,gpu:stand-in:1
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=accelerated Nodes=ALL State=UP
"""


class Slurm(NamedTuple):
    env: dict[str, str]  # in which SLURM's commands reach this cluster and no other
    daemons: list[subprocess.Popen]

    def ask(self, *command):
        return subprocess.run(command, env=self.env, capture_output=True, text=True).stdout

    def jobs(self):
        """Every job so far, by its id, with the fields that scontrol shows."""
        lines = self.ask("scontrol", "--oneliner", "show", "jobs").splitlines()
        jobs = [dict(word.split("=", 1) for word in line.split() if "=" in word) for line in lines]
        return {job["JobId"]: job for job in jobs if "JobId" in job}


@contextmanager
def private_slurm():
    programs = ("munged", "slurmctld", "slurmd", "sbatch")
    missing = [name for name in programs if not shutil.which(name, path=SEARCH_PATH)]
    assert not missing, f"{missing} not found: apt-get install slurmctld slurmd slurm-client munge"

    with ExitStack() as stack:
        # A socket's path must be short, and munged wants every folder above it to be searchable.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        folder.chmod(0o755)
        slurm = Slurm(_configure(folder), [])

        def start(*command):
            log = stack.enter_context((folder / f"{command[0]}.out").open("w"))
            # The kernel ends the daemon even if this test is killed.
            tied = ["setpriv", "--pdeathsig", "TERM", *command]
            daemon = subprocess.Popen(tied, env=slurm.env, stdout=log, stderr=log)
            slurm.daemons.append(daemon)
            stack.callback(_stop, daemon)
            return daemon

        files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
        munged = start("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
        wait_for((folder / "munge.sock").exists, munged, seconds=30)
        start("slurmctld", "-D")
        slurmd = start("slurmd", "-D")
        wait_for(lambda: "idle\n" in slurm.ask("sinfo", "--format=%T"), slurmd, seconds=90)
        stack.callback(_drain, slurm)
        yield slurm


def _configure(folder):
    # SLURM binds to whatever the host's name resolves to.
    address = socket.gethostbyname(socket.gethostname())
    assert address.startswith("127."), (
        f"add `127.0.0.1 {socket.gethostname()}` to /etc/hosts, first"
    )
    with socket.socket() as one, socket.socket() as two:
        for probe in (one, two):
            probe.bind((address, 0))
        ports = [probe.getsockname()[1] for probe in (one, two)]
    host, conf = socket.gethostname().partition(".")[0], folder / "slurm.conf"
    conf.write_text(
        SLURM_CONF.format(
            host=host, address=address, user=getpass.getuser(), folder=folder, ports=ports
        )
    )
    gpus = (f"Name=gpu Type={kind} File={folder}/gpu{i}\n" for i, kind in enumerate(GPUS))
    (folder / "gres.conf").write_text("".join(gpus))
    for number, device in enumerate(("/dev/null", "/dev/zero")):
        (folder / f"gpu{number}").symlink_to(device)
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    for name in ("state", "spool", "bin"):
        (folder / name).mkdir()
    # The plugin drops SLURM_CONF from the environment of the srun inside a job.
    for name in COMMANDS.split():
        wrapper, real = folder / "bin" / name, shlex.quote(str(shutil.which(name)))
        wrapper.write_text(f'#!/bin/sh\nSLURM_CONF={conf} exec {real} "$@"\n')
        wrapper.chmod(0o755)
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_", "SRUN_"))}
    return kept | {"PATH": f"{folder / 'bin'}:{SEARCH_PATH}", "SLURM_CONF": str(conf)}


def _drain(slurm):
    """A job's processes are not slurmd's children, so only SLURM can end them."""
    slurm.ask("scancel", f"--user={getpass.getuser()}")
    wait_for(lambda: not slurm.ask("squeue", "--noheader"), seconds=60)


def _stop(daemon):
    family = (
        [] if daemon.poll() is not None else psutil.Process(daemon.pid).children(recursive=True)
    )
    daemon.terminate()
    try:
        daemon.wait(20)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()
    for straggler in psutil.wait_procs(family, timeout=5)[1]:
        straggler.kill()

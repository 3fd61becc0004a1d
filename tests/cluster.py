"""A Slurm cluster of two nodes that lasts for one shell script: see `command`.

It lives in namespaces of its own, where loopback is the only network. Its first process is this
one, so every daemon and job ends with the script, or at the time limit.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NODES = {"east": 16801, "west": 16802}
NAMESPACES = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"]


def obstacle():
    """Why no cluster can be had here, if so."""
    if os.geteuid():
        return "the test cluster needs root"
    if missing := [n for n in ("slurmctld", "slurmd", "srun", "ip") if not shutil.which(n)]:
        return f"the test cluster needs {', '.join(missing)}; .ci/run installs them"
    if subprocess.run([*NAMESPACES, "true"], capture_output=True).returncode:
        return "this machine allows no new namespaces"
    return None


def command(script, seconds):
    return [*NAMESPACES, sys.executable, __file__, script, str(seconds)]


def _settings(home):
    settings = {
        "ClusterName": "ecotone",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "AuthType": "auth/none",
        "CredType": "cred/none",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "KillOnBadExit": 1,  # as many sites have it
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "requeue_delay=0,batch_sched_delay=0,sched_interval=1",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home / "%n",
        "SlurmctldPidFile": home / "queue.pid",
        "SlurmdPidFile": home / "%n.pid",
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    for name, port in NODES.items():
        lines.append(f"NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port}")
    return "\n".join([*lines, "PartitionName=main Nodes=ALL Default=YES", ""])


def _serve(script, seconds):
    assert os.getpid() == 1, "start this through `command`, in namespaces of its own"
    socket.sethostname("localhost")
    # The C library sees IPv4 only if there is an address besides 127.0.0.1.
    subprocess.run(
        ["ip", "-batch", "-"], input=b"link set lo up\naddr add 127.0.0.9/8 dev lo\n", check=True
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        home = Path(name)
        os.environ["SLURM_CONF"] = str(home / "slurm.conf")
        (home / "slurm.conf").write_text(_settings(home))
        with (home / "log").open("w") as log:
            for daemon in (["slurmctld"], *(["slurmd", "-N", node] for node in NODES)):
                subprocess.Popen([*daemon, "-D"], stdout=log, stderr=log)
        for _ in range(100):
            time.sleep(0.2)
            idle = subprocess.run(
                ["sinfo", "-hN", "-t", "idle"], capture_output=True, timeout=60
            ).stdout
            if len(idle.splitlines()) == len(NODES):
                return subprocess.run(["bash", "-ec", script], timeout=float(seconds)).returncode
        return (home / "log").read_text()


if __name__ == "__main__":
    sys.exit(_serve(*sys.argv[1:]))

"""A one-node SLURM cluster in a network namespace of its own, where nothing else can reach it."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack

from helpers import wait_until

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "ip", "unshare", "nsenter")


def obstacle():
    """Why the cluster cannot run here, if it cannot."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"{', '.join(missing)} not installed"
    if os.geteuid() or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "a network namespace needs root"
    return None


class Cluster(ExitStack):
    def __init__(self, home):
        super().__init__()
        self.home = home
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        self.environment = inherited | {"SLURM_CONF": str(home / "slurm.conf")}

    def start(self):
        # The namespace lives as long as this process, which ends when its input closes.
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.enter_context(holder).stdout.readline()
        self._inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        self.run("ip", "link", "set", "lo", "up")
        # Name lookups fail on a host whose only address is 127.0.0.1.
        self.run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")

        home = self.home
        (home / "slurm.conf").write_text(self._configuration())
        self.run("mungekey", "--create", "--keyfile", home / "key")
        files = {"socket": "munge", "key-file": "key", "pid-file": "munged.pid", "seed-file": "seed"}
        self._daemon("munged", "-F", "--origin=127.0.0.1", *(f"--{key}={home / name}" for key, name in files.items()))
        wait_until((home / "munge").exists, 30)
        self._daemon("slurmctld", "-D")
        self._daemon("slurmd", "-D")
        wait_until(lambda: self.run("sinfo", "--noheader", "--format=%T", check=False).stdout.strip() == "idle", 60)
        self.callback(self._cancel_jobs)

    def _configuration(self):
        home, node = self.home, socket.gethostname().split(".")[0]
        settings = {
            "ClusterName": "tests",
            "SlurmctldHost": f"{node}(127.0.0.1)",
            "SlurmUser": "root",
            # MPICH names its shared memory after the job, and cannot start on what a killed job of that number left.
            "FirstJobId": 1 + 100 * (int(time.time()) % 500_000),
            # A requeued job waits until its old credential has expired.
            "AuthInfo": f"socket={home}/munge,cred_expire=5",
            "StateSaveLocation": home / "state",
            "SlurmdSpoolDir": home / "spool",
            "SlurmctldPidFile": home / "slurmctld.pid",
            "SlurmdPidFile": home / "slurmd.pid",
            "MailProg": "/bin/true",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
            "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=4",
            "PartitionName": "all Nodes=ALL Default=YES",
        }
        return "".join(f"{key}={value}\n" for key, value in settings.items())

    def _daemon(self, *command):
        with (self.home / f"{command[0]}.log").open("w") as log:
            process = subprocess.Popen([*self._inside, *command], env=self.environment, stdout=log, stderr=log)
        self.callback(process.wait, 30)
        self.callback(process.terminate)

    def _cancel_jobs(self):
        self.run("scancel", "--me")
        self.wait()

    def run(self, *command, check=True, **options):
        words = [*self._inside, *map(str, command)]
        options |= {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 120}
        done = subprocess.run(words, env=self.environment, **options)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def describe(self, job):
        words = self.run("scontrol", "--oneliner", "show", "job", job).stdout.split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait(self):
        wait_until(lambda: not self.run("squeue", "--noheader").stdout, 200)

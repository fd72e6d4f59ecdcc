"""Six disks behind a real sshd and one slow link: as disks over ssh, or as directories on SSHFS."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import buckets
import link
import workloads
from machine import MIB, RELEASE, TARGET, drop_caches, run, timed, wait_until
from peers import DISKS

UP, DOWN = 20, 100
DATA = 4
WRITTEN = 64 * MIB
STORED = 256 * MIB
FSYNCS = 40

Figure = tuple[str, str, float]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def sshd(folder: Path) -> Iterator[tuple[int, str]]:
    """Gives its port, and the client's command. Its one user is root by another name."""
    folder.mkdir()
    Path("/run/sshd").mkdir(exist_ok=True)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for key in ("host", "user"):
        run("ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / key)
    files = {
        "known": ["far " + (folder / "host.pub").read_text()],
        "passwd": [f"keeper:*:0:0::{folder}:/bin/sh", "sshd:*:65534:65534::/run/sshd:/bin/false"],
        "group": ["root:x:0:"],
        "server": [
            f"ListenAddress 127.0.0.1:{port}", f"HostKey {folder}/host", f"AuthorizedKeysFile {folder}/user.pub", "PidFile none",
            "StrictModes no", "PasswordAuthentication no", "Subsystem sftp internal-sftp", f"SetEnv PATH={RELEASE}:/usr/bin:/bin",
        ],
        "client": [
            "HostName 127.0.0.1", "User keeper", "HostKeyAlias far", f"UserKnownHostsFile {folder}/known", "BatchMode yes",
            f"IdentityFile {folder}/user",
        ],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    users = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_PASSWD": f"{folder}/passwd", "NSS_WRAPPER_GROUP": f"{folder}/group"}
    command: list[str | Path] = [(TARGET / "suites/bin/sshd").resolve(), "-D", "-E", folder / "log", "-f", folder / "server"]
    with subprocess.Popen(command, env=users) as server:
        try:
            wait_until("sshd listens", lambda: is_listening(port))
            yield port, f"ssh -F {folder}/client"
        finally:
            server.terminate()


def fsyncs(file: Path) -> float:
    with file.open("wb", buffering=0) as out:
        started = time.monotonic()
        for _ in range(FSYNCS):
            out.write(os.urandom(4096))
            os.fsync(out.fileno())
        return FSYNCS / (time.monotonic() - started)


def speeds(folder: Path, over_sshfs: bool) -> Iterator[Figure]:
    peer, point = "SSHFS" if over_sshfs else "regenfs", folder / "mnt"
    folder.mkdir()
    with ExitStack() as stack:
        port, client = stack.enter_context(sshd(folder / "sshd"))
        wire = stack.enter_context(link.serving(link.Wire(port)))
        environment = dict(os.environ) | {"REGENFS_SSH": client}
        disks = [f"ssh://h{index}:{wire.port}{folder}/d{index}/pool" for index in range(DISKS)]
        for index in range(DISKS):
            (folder / f"d{index}").mkdir()
            if over_sshfs:
                sshfs: list[str | Path] = ["sshfs", "-f", "-F", folder / "sshd/client", "-p", str(wire.port), f"h{index}:{folder}/d{index}"]
                disks[index] = f"{stack.enter_context(buckets.daemon(sshfs, folder / f'm{index}', environment))}/pool"
        subprocess.run([RELEASE / "regenctl", "create", *disks], env=environment, check=True, capture_output=True)
        stack.enter_context(buckets.daemon([RELEASE / "regenfs", "-f", *disks], point, environment, folder / "log"))
        workloads.write_large(point / "stored", STORED)
        wire.shape(UP, DOWN)
        stack.callback(wire.shape, 10_000, 10_000)
        yield "far read", peer, workloads.read_large(point / "stored")
        drop_caches()
        before, reports = wire.up.carried + wire.down.carried, list[str]()
        seconds = timed(lambda: reports.append(run(RELEASE / "regenctl", "--json", "scrub", point)))
        checked = json.loads(reports[0])["bytes_checked"]
        yield "far scrub", peer, checked / MIB / seconds
        yield "share of a far scrub", peer, 100 * (wire.up.carried + wire.down.carried - before) / checked
        yield "far fsync", peer, fsyncs(point / "log")
        yield "far write", peer, workloads.write_large(point / "written", WRITTEN)
        if "out of service" in (log := (folder / "log").read_text()):
            raise RuntimeError(log)
    yield "far read", "the link", DOWN * link.MBIT / MIB
    yield "far write", "the link", UP * link.MBIT / MIB * DATA / DISKS

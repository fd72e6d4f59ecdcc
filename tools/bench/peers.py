"""The filesystems that are compared, each set up on equal loop devices."""

import os
import shutil
import subprocess
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path

from machine import RELEASE, ext4, run, succeeds, unmount, wait_until

DISKS = 6
LOST = 2


class Peer(ABC):
    """A mounted filesystem on six disks, with a seventh to rebuild onto. `stack` takes it all down."""

    def __init__(self, stack: ExitStack, folder: Path, devices: list[str]) -> None:
        self.stack = stack
        self.folder = folder
        self.point = folder / "mnt"
        self.point.mkdir(exist_ok=True)
        self.devices = devices
        self.set_up()

    @abstractmethod
    def set_up(self) -> None: ...

    def remount(self) -> None:
        """Empties any cache that the filesystem keeps outside the kernel."""

    def key_file(self) -> Path:
        file = self.folder / "key"
        file.touch(0o600)
        file.write_text("a key for the benchmark")
        return file

    def directories(self, count: int) -> list[Path]:
        return [self.stack.enter_context(ext4(self.devices[i], self.folder / f"d{i}")) for i in range(count)]

    def helpers(self) -> list[str]:
        return [device for i, device in enumerate(self.devices[:DISKS]) if i != LOST]


class Redundant(Peer):
    @abstractmethod
    def lose_disk(self) -> None: ...

    @abstractmethod
    def rebuild(self) -> None: ...


class Regenfs(Redundant):
    code = "auto"
    compression = "off"
    is_encrypted = False
    daemon: subprocess.Popen[bytes]

    def set_up(self) -> None:
        self.disks = self.directories(DISKS + 1)
        self.log = self.folder / "log"
        flags: list[str | Path] = ["--encrypt", "--key-file", self.key_file()] if self.is_encrypted else []
        run(RELEASE / "regenctl", "create", "--code", self.code, "--compression", self.compression, *flags, *self.disks[:DISKS])
        self.mount()
        self.stack.callback(self.unmount)

    def mount(self, hours_ahead: int = 0) -> None:
        clock = {"DONT_FAKE_MONOTONIC": "1", "FAKETIME": f"+{hours_ahead}h"}
        clock["LD_PRELOAD"] = str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))) if hours_ahead else ""
        command: list[str | Path] = [RELEASE / "regenfs", "-f", self.disks[0], self.point]
        command += ["-o", f"key_file={self.key_file()}"] if self.is_encrypted else []
        with self.log.open("w") as log:
            self.daemon = subprocess.Popen(command, stderr=log, env=os.environ | clock)
        wait_until("regenfs is mounted", lambda: os.path.ismount(self.point))

    def unmount(self) -> None:
        unmount(self.point)
        self.daemon.wait()

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def lose_disk(self) -> None:
        self.unmount()
        unmount(self.disks[LOST])
        self.mount()

    def rebuild(self, *flags: str) -> None:
        run(RELEASE / "regenctl", "rebuild", self.point, "--onto", self.disks[DISKS], *flags)

    def compact(self) -> None:
        run(RELEASE / "regenctl", "compact", self.point)

    def memory(self, key: str) -> int:
        lines = Path(f"/proc/{self.daemon.pid}/status").read_text().splitlines()
        return next(1024 * int(line.split()[1]) for line in lines if line.startswith(key))


class RegenfsRs(Regenfs):
    code = "rs"


class RegenfsEncrypted(Regenfs):
    is_encrypted = True


class RegenfsCompressed(Regenfs):
    compression = "zstd"


class Btrfs(Redundant):
    def set_up(self) -> None:
        run("mkfs.btrfs", "-qfK", "-d", "raid6", "-m", "raid1c3", *self.devices[:DISKS])
        self.mount("", self.devices[:DISKS])
        self.stack.callback(unmount, self.point)

    def mount(self, options: str, devices: list[str]) -> None:
        run("mount", "-o", options + ",".join(f"device={device}" for device in devices), devices[0], self.point)

    def lose_disk(self) -> None:
        unmount(self.point)
        run("wipefs", "-a", self.devices[LOST])
        succeeds("btrfs", "device", "scan", "--forget", self.devices[LOST])
        self.mount("degraded,", self.helpers())

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-BfK", str(LOST + 1), self.devices[DISKS], self.point)


class ZfsFuse(Redundant):
    def set_up(self) -> None:
        daemon = subprocess.Popen(["zfs-fuse", "-n", "--no-kstat-mount"], stderr=subprocess.DEVNULL)
        self.stack.callback(daemon.wait)
        self.stack.callback(daemon.terminate)
        wait_until("zfs-fuse answers", lambda: succeeds("zpool", "list"))
        run("zpool", "create", "-f", "-o", "ashift=12", "-m", self.point, "bench", "raidz2", *self.devices[:DISKS])
        self.stack.callback(wait_until, "the pool is gone", lambda: succeeds("zpool", "destroy", "-f", "bench"))

    def remount(self) -> None:
        wait_until("the pool is exported", lambda: succeeds("zpool", "export", "bench"))
        links = self.folder / "zfs-devices"
        shutil.rmtree(links, ignore_errors=True)
        links.mkdir()
        for device in self.devices:
            (links / Path(device).name).symlink_to(device)
        run("zpool", "import", "-d", links, "bench")

    def lose_disk(self) -> None:
        self.remount()
        run("zpool", "offline", "bench", self.folder / "zfs-devices" / Path(self.devices[LOST]).name)

    def rebuild(self) -> None:
        lost = self.folder / "zfs-devices" / Path(self.devices[LOST]).name
        run("zpool", "replace", "-f", "bench", lost, self.devices[DISKS])
        wait_until("the resilver ends", lambda: "resilver completed" in run("zpool", "status", "bench"))


class Mergerfs(Peer):
    def set_up(self) -> None:
        options = "category.create=mfs,minfreespace=100M,cache.files=partial,use_ino"
        run("mergerfs", "-o", options, ":".join(map(str, self.directories(4))), self.point)
        self.stack.callback(unmount, self.point)


class Bindfs(Peer):
    def set_up(self) -> None:
        run("bindfs", "-o", "big_writes", self.directories(1)[0], self.point)
        self.stack.callback(unmount, self.point)


class Gocryptfs(Peer):
    def set_up(self) -> None:
        below = self.directories(1)[0] / "sealed"
        below.mkdir()
        run("gocryptfs", "-q", "-init", "-passfile", self.key_file(), below)
        run("gocryptfs", "-q", "-passfile", self.key_file(), below, self.point)
        self.stack.callback(unmount, self.point)


PEERS: dict[str, type[Peer]] = {
    "regenfs": Regenfs,
    "regenfs rs": RegenfsRs,
    "regenfs encrypted": RegenfsEncrypted,
    "regenfs compressed": RegenfsCompressed,
    "btrfs": Btrfs,
    "zfs-fuse": ZfsFuse,
    "mergerfs": Mergerfs,
    "bindfs": Bindfs,
    "gocryptfs": Gocryptfs,
}

"""Rebuilds on modelled hard disks of 2 TiB. hard-disks.c has the model."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import workloads
from machine import GIB, RELEASE, attached, drop_caches, ext4, mounted, run, sparse_file, timed, unmount, wait_until
from peers import DISKS, LOST, PEERS, Redundant

SIZE = 2048 * GIB
RATE = 200e6
# The shards on each disk.
HELD = 3 * GIB // 2


@dataclass
class Model:
    images: Path
    devices: list[str]
    slower: int = 0

    def slow_down(self, slower: int) -> None:
        """Multiplies every cost, so that the disks and not the processor set the pace. At 0 they cost nothing."""
        self.slower = slower
        (self.images / ".model").write_text(f"{slower} 0")

    def speed(self, size: float, seconds: float) -> float:
        """As a multiple of what one disk writes."""
        return size / seconds * self.slower / RATE


@contextmanager
def images(folder: Path, count: int) -> Iterator[list[Path]]:
    (folder / "images").mkdir(exist_ok=True)
    with ExitStack() as stack:
        yield [stack.enter_context(sparse_file(folder / "images" / str(index), SIZE)) for index in range(count)]


@contextmanager
def modelled(files: list[Path]) -> Iterator[Model]:
    model = Model(files[0].parent, [])
    model.slow_down(0)
    point = model.images.with_name("modelled")
    point.mkdir(exist_ok=True)
    with ExitStack() as stack:
        run(RELEASE.parent / "hard-disks", model.images, point)
        stack.callback(unmount, point)
        model.devices = [stack.enter_context(attached(point / file.name)) for file in files]
        yield model


def peer_onto_a_new_disk(folder: Path, name: str) -> float:
    with images(folder, DISKS + 1) as files, modelled(files) as model, ExitStack() as stack:
        peer = PEERS[name](stack, folder, model.devices)
        assert isinstance(peer, Redundant)
        workloads.write_large(peer.point / "large", HELD * (DISKS - 2))
        peer.lose_disk()
        drop_caches()
        model.slow_down(4)
        speed = model.speed(HELD, timed(peer.rebuild))
        model.slow_down(0)
    return speed


@contextmanager
def served(disk: Path, point: Path) -> Iterator[None]:
    point.mkdir(exist_ok=True)
    with subprocess.Popen([RELEASE / "regenfs", "-f", disk, point], stderr=subprocess.DEVNULL):
        try:
            wait_until("regenfs is mounted", lambda: os.path.ismount(point))
            yield
        finally:
            unmount(point)


def regenfs(folder: Path, disks: int, data: int, parity: int, code: str) -> float:
    """With no more disks than shards it rebuilds onto a new one, and otherwise into spare space."""
    onto_new = disks == data + parity
    point, mounts = folder / "mnt", [folder / f"d{index}" for index in range(disks + onto_new)]
    with images(folder, len(mounts)) as files:
        # The pool is filled without the model, which is faster.
        with ExitStack() as stack:
            for file, mount in zip(files, mounts):
                stack.enter_context(ext4(stack.enter_context(attached(file)), mount))
            layout = ["--data", str(data), "--parity", str(parity), "--spare-space", str(int(not onto_new)), "--code", code]
            run(RELEASE / "regenctl", "create", *layout, *(mount / "pool" for mount in mounts[:disks]))
            with served(mounts[0] / "pool", point):
                workloads.write_large(point / "large", HELD * disks * data // (data + parity) // GIB * GIB)
        with modelled(files) as model, ExitStack() as stack:
            for device, mount in zip(model.devices, mounts):
                if mount != mounts[LOST]:
                    # For minutes after a mount, ext4 would otherwise be reading its bitmaps.
                    stack.enter_context(mounted(device, mount, "noatime,no_prefetch_block_bitmaps"))
            stack.enter_context(served(mounts[0] / "pool", point))
            drop_caches()
            model.slow_down(max(4, disks // 3))
            reports: list[str] = []
            flags: list[str | Path] = ["--onto", mounts[-1] / "pool"] if onto_new else []
            seconds = timed(lambda: reports.append(run(RELEASE / "regenctl", "--json", "rebuild", point, *flags)))
            speed = model.speed(json.loads(reports[0])["bytes_written"], seconds)
            model.slow_down(0)
    return speed

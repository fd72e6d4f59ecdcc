"""Rebuilds on modelled hard disks of 2 TiB. hard-disks.c has the model."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import workloads
from machine import (
    GIB, QUIET_EXT4, RELEASE, attached, bytes_moved, ext4, mounted, run, settle, sparse_file, timed, unmount, wait_until
)
from peers import DISKS, LOST, PEERS, Redundant

SIZE = 2048 * GIB
RATE = 200e6
# The shards on each disk.
HELD = 3 * GIB // 2


class Speeds(NamedTuple):
    """Of a whole rebuild, and of the middle three fifths of its reads and writes, which leave out its start and its end."""

    whole: float
    steady: float


@dataclass
class Model:
    images: Path
    devices: list[str]
    slower: int = 0

    def slow_down(self, slower: int, wake: int = 0) -> None:
        """Multiplies every cost, so that the disks and not the processor set the pace. At 0 they cost nothing.

        With `wake`, a disk that has rested takes that many seconds to answer.
        """
        self.slower = slower
        (self.images / ".model").write_text(f"{slower} {wake}")

    def speed(self, size: float, seconds: float) -> float:
        """As a multiple of what one disk writes."""
        return size / seconds * self.slower / RATE

    def follow(self, rebuild: Callable[[], int]) -> Speeds:
        """`rebuild` gives the bytes that it wrote."""
        started, before = time.monotonic(), bytes_moved(self.devices)
        course: list[tuple[float, int]] = []
        with ThreadPoolExecutor(1) as thread:
            written, is_over = thread.submit(rebuild), False
            while not is_over:
                time.sleep(0.05)
                is_over = written.done()
                course.append((time.monotonic() - started, bytes_moved(self.devices) - before))
        seconds, total = course[-1]
        first, last = (next(point for point in course if point[1] >= share * total) for share in (0.2, 0.8))
        size = written.result()
        return Speeds(self.speed(size, seconds), self.speed(size * (last[1] - first[1]) / total, last[0] - first[0]))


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
        settle()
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


def regenfs(folder: Path, disks: int, data: int, parity: int, code: str) -> Speeds:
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
                    stack.enter_context(mounted(device, mount, QUIET_EXT4))
            stack.enter_context(served(mounts[0] / "pool", point))
            settle()
            model.slow_down(max(4, disks // 3))
            flags: list[str | Path] = ["--onto", mounts[-1] / "pool"] if onto_new else []
            speeds = model.follow(lambda: int(json.loads(run(RELEASE / "regenctl", "--json", "rebuild", point, *flags))["bytes_written"]))
            model.slow_down(0)
    return speeds

"""Everyday work on six modelled hard disks. A speed is a share of what the four that hold data can stream."""

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import workloads
from harddisks import Model, images, modelled
from machine import GIB, MIB, RELEASE, run, settle, timed
from peers import DISKS, PEERS, Peer, Regenfs

DATA = DISKS - 2
SLOWER = 4
LARGE = 2 * GIB
READERS = 4
HEADERS = Path("/usr/include")


@contextmanager
def fresh(folder: Path, name: str) -> Iterator[tuple[Peer, Model]]:
    with images(folder, DISKS + 1) as files, modelled(files) as model, ExitStack() as stack:
        peer = PEERS[name](stack, folder, model.devices)
        stack.callback(model.slow_down, 0)
        yield peer, model


def measure(folder: Path, name: str) -> Iterator[tuple[str, float]]:
    """Each piece of work, and its share."""
    with fresh(folder, name) as (peer, model):

        def share(size: int, work: Callable[[], object], disks: int = DATA) -> float:
            """Only `work` is timed, on a fresh mount and with nothing in the kernel's cache."""
            model.slow_down(SLOWER)
            peer.remount()
            workloads.sync(peer.point)
            settle()
            seconds = timed(work)
            result = model.speed(size, seconds) / disks
            model.slow_down(0)
            return result

        large = peer.point / "large"
        yield "write", share(LARGE, lambda: workloads.write_large(large, LARGE))
        yield "read", share(LARGE, lambda: workloads.read_through(large))
        if isinstance(peer, Regenfs):
            stored = sum(disk["shard_bytes"] for disk in json.loads(run(RELEASE / "regenctl", "--json", "status", peer.point))["disks"])
            yield "scrub", share(stored, lambda: run(RELEASE / "regenctl", "scrub", peer.point), DISKS)
        large.unlink()

        files = [peer.point / f"reader{index}" for index in range(READERS)]
        for file in files:
            workloads.write_large(file, LARGE // READERS)
        with ThreadPoolExecutor(READERS) as readers:
            yield "four readers", share(LARGE, lambda: list(readers.map(workloads.read_through, files)))
        for file in files:
            file.unlink()

        shuffled = peer.point / "shuffled"
        workloads.write_shuffled(shuffled, GIB, MIB // 4)
        if isinstance(peer, Regenfs):
            peer.compact()
        yield "shuffled read", share(GIB, lambda: workloads.read_through(shuffled))
        shuffled.unlink()

        run("cp", "-a", HEADERS, peer.point / "headers")
        workloads.sync(peer.point)
        size = sum(os.lstat(Path(parent, file)).st_size for parent, _, names in os.walk(HEADERS) for file in names)
        yield "tar", share(size, lambda: workloads.archive(peer.point / "headers"))

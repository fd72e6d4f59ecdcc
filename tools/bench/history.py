"""What snapshots cost a pool of a million files, and how fast a replica follows."""

import os
import random
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import workloads
from machine import GIB, MIB, RELEASE, run, timed
from peers import Regenfs

PER_FOLDER = 1000
CHANGES = 100
SNAPSHOTS = 1000

# The work, who did it, and the figure.
Figure = tuple[str, str, float]


def regenctl(*words: str | Path) -> None:
    run(RELEASE / "regenctl", *words)


class Files:
    def __init__(self, top: Path, count: int) -> None:
        self.top, self.count, self.rng = top, count, random.Random(1)
        for index in range(count):
            if index % PER_FOLDER == 0:
                os.mkdir(f"{top}/{index // PER_FOLDER}")
            self.write(index)
        run("sync", top)

    def write(self, index: int) -> None:
        file = os.open(f"{self.top}/{index // PER_FOLDER}/file-{index:07}.txt", os.O_WRONLY | os.O_CREAT)
        os.write(file, self.rng.randbytes(200))
        os.close(file)

    def change(self) -> None:
        """Overwrites files all over the tree."""
        for index in self.rng.sample(range(self.count), CHANGES):
            self.write(index)


def speeds(peer: Regenfs, title: str) -> Iterator[Figure]:
    """Of a file that is overwritten in place, so that a snapshot has to keep all of it."""
    file = peer.point / "large"
    yield "overwrite", title, workloads.write_large(file, GIB, "r+b", seed=2)
    yield "read of the overwritten", title, workloads.read_large(file)


def cost(peer: Regenfs, plain: Regenfs, count: int, rounds: int) -> Iterator[Figure]:
    """`plain` gets the same files and changes, and no snapshot."""
    files, twins = Files(peer.point, count), Files(plain.point, count)
    for pool in (peer, plain):
        workloads.write_large(pool.point / "large", GIB)
    commits, snapshots = [], []
    for index in range(SNAPSHOTS):
        twins.change()
        commits.append(timed(lambda: run("sync", plain.point)))
        files.change()
        snapshots.append(timed(lambda: regenctl("snapshot", "create", peer.point, str(index))))
        for turn in range(rounds if index + 1 == 100 else 0):
            regenctl("snapshot", "create", peer.point, "passing")
            for pool, title in [(peer, "regenfs"), (plain, "no snapshots")][::(-1) ** turn]:
                yield from speeds(pool, title)
            regenctl("snapshot", "delete", peer.point, "passing")
    yield "snapshot beyond its commit", "regenfs", 1000 * (statistics.median(snapshots) - statistics.median(commits))
    yield "slowest snapshot in a hundred", "regenfs", 1000 * statistics.quantiles(snapshots, n=100)[-1]
    sizes = []
    for pool in (peer, plain):
        pool.compact()
        pool.remount()
        sizes.append((pool.memory("VmRSS"), sum(file.stat().st_size for file in (pool.disks[0] / "meta").glob("checkpoint-*"))))
    yield "memory of snapshots", "regenfs", (sizes[0][0] - sizes[1][0]) / 1e6
    yield "checkpoint of snapshots", "regenfs", (sizes[0][1] - sizes[1][1]) / 1e6


def incremental(source: Regenfs, replica: Regenfs, copy: Path, count: int, rounds: int) -> Iterator[Figure]:
    """rsync copies from the same pool to `copy`, with all that it looks at in the kernel's caches."""
    files = Files(source.point, count)

    def replicate() -> None:
        regenctl("replicate", source.point, "--to", replica.point)

    def rsync() -> None:
        run("rsync", "-a", f"{source.point}/", copy)

    for name, follow in [("regenfs", replicate), ("rsync", rsync)]:
        yield "first copy of small files", name, count / timed(follow)
    rsync()
    os.sync()
    for _ in range(rounds):
        files.change()
        for name, follow in [("regenfs", replicate), ("rsync", rsync)]:
            yield "incremental copy", name, 1 / timed(follow)


def full(source: Regenfs, replica: Regenfs) -> Iterator[Figure]:
    size = 2 * GIB
    yield "full copy", "sequential write", workloads.write_large(source.point / "large", size)
    source.remount()
    os.sync()
    yield "full copy", "regenfs", size / MIB / timed(lambda: regenctl("replicate", source.point, "--to", replica.point))


def backlog(source: Regenfs, replica: Regenfs, count: int) -> float:
    """The seconds for a replica to catch up on `count` snapshots, each with 100 of 20,000 files changed."""
    files = Files(source.point, 20_000)
    regenctl("replicate", source.point, "--to", replica.point)
    for index in range(count):
        files.change()
        regenctl("snapshot", "create", source.point, str(index))
    return timed(lambda: regenctl("replicate", source.point, "--to", replica.point))


def over_a_slow_link(source: Regenfs, replica: Regenfs, copy: Path) -> Iterator[Figure]:
    run("cp", "-a", "/usr/include", source.point)
    run("sync", source.point)
    shell = f"{sys.executable} {Path(__file__).with_name('slow_shell.py')}"
    far = ["--rsh", shell, "--remote-program", str(RELEASE / "regenctl")]
    yield "first run over a link", "regenfs", 60 / timed(lambda: regenctl("replicate", source.point, "--to", f"far:{replica.point}", *far))
    yield "first run over a link", "rsync", 60 / timed(lambda: run("rsync", "-az", "--rsh", shell, f"{source.point}/", f"far:{copy}"))
    run("diff", "-r", "--no-dereference", replica.point / "include", copy / "include")

"""The sections of the benchmark. Each adds samples to the results."""

import json
import os
import re
import shutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import aged
import buckets
import everyday
import far
import harddisks
import history
import remote
import shares
import sleeping
import ssds
import workloads
from link import MBIT
from machine import GIB, MIB, RELEASE, bytes_read, drop_caches, ext4, loop_device, mounted, run, throttled, timed
from peers import DISKS, PEERS, Peer, Redundant, Regenfs

LARGE = GIB
LINK_RATE = 200 * MIB
MANY = 1_000_000


@dataclass
class Bench:
    folder: Path
    rounds: int
    peers: list[str]
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, work: str, peer: str, value: float) -> None:
        self.samples.setdefault(work, {}).setdefault(peer, []).append(value)
        print(f"  {work}, {peer}: {value:.2f}", flush=True)

    def turns(self, *peers: str) -> list[str]:
        return [peer for _ in range(self.rounds) for peer in peers if peer in self.peers]

    @contextmanager
    def fresh(self, name: str, images: Path | None = None, size: int = 4 * GIB) -> Iterator[Peer]:
        with ExitStack() as stack:
            files = [(images or self.folder) / f"{index}.img" for index in range(DISKS + 1)]
            yield PEERS[name](stack, self.folder, [stack.enter_context(loop_device(file, size)) for file in files])


def codes(bench: Bench) -> None:
    output = run("taskset", "-c", "0", RELEASE / "examples/bench-codes", RELEASE.parent / "isa-l/.libs/libisal.so")
    bench.samples.update(json.loads(output)["speeds"])


def large(bench: Bench) -> None:
    for name in bench.turns("regenfs", "btrfs", "bindfs"):
        with bench.fresh(name) as peer:
            file = peer.point / "large"
            bench.add("write", name, workloads.write_large(file, LARGE))
            peer.remount()
            bench.add("read", name, workloads.read_large(file))
            peer.remount()
            bench.add("random read", name, workloads.read_randomly(file))
            bench.add("fsync", name, workloads.append_and_fsync(peer.point / "log"))
            if isinstance(peer, Regenfs):
                peer.lose_disk()
                bench.add("degraded read", name, workloads.read_large(file))
                peer.remount()
                bench.add("read during rebuild", name, read_during_rebuild(peer, file))


def transformed(bench: Bench) -> None:
    """The data is random, so none of it shrinks."""
    for name in bench.turns("regenfs", "regenfs encrypted", "regenfs compressed", "gocryptfs"):
        kind = name.removeprefix("regenfs").strip() or "plain"
        work, who = ("encrypted", name) if name == "gocryptfs" else (kind, "regenfs")
        with bench.fresh(name) as peer:
            file = peer.point / "large"
            bench.add(f"{work} write", who, workloads.write_large(file, LARGE))
            peer.remount()
            bench.add(f"{work} read", who, workloads.read_large(file))


def shrinking(bench: Bench) -> None:
    """By the room that the data takes before parity, which is the same in every run."""
    archive = bench.folder / "include.tar"
    run("tar", "-cf", archive, "-C", "/usr", "include")
    size = archive.stat().st_size
    with bench.fresh("regenfs compressed") as peer:
        assert isinstance(peer, Regenfs)
        run("cp", archive, peer.point)
        peer.remount()
        shards = sum(file.stat().st_size for disk in peer.disks for file in disk.glob("shards/*/*"))
        bench.add("shrinking", "regenfs", size / (shards * remote.DATA / DISKS))
    with loop_device(bench.folder / "0.img", 4 * GIB) as device:
        run("mkfs.btrfs", "-qfK", device)
        with mounted(device, bench.folder / "mnt", "compress-force=zstd:1") as point:
            run("cp", archive, point)
            workloads.sync(point)
            used = re.search(r"Data, single: total=\d+, used=(\d+)", run("btrfs", "filesystem", "df", "-b", point))
            assert used
            bench.add("shrinking", "btrfs", size / int(used[1]))
    archive.unlink()


def read_during_rebuild(peer: Regenfs, file: Path) -> float:
    run(RELEASE / "regenctl", "pause", peer.point)
    peer.rebuild("--no-wait")
    drop_caches()
    run(RELEASE / "regenctl", "resume", peer.point)
    return workloads.read_large(file)


def small(bench: Bench) -> None:
    tree = bench.folder / "tree"
    workloads.make_small_files(tree)
    for name in bench.turns("regenfs", "btrfs", "zfs-fuse", "mergerfs", "bindfs"):
        with bench.fresh(name) as peer:
            bench.add("small files", name, workloads.copy_small_files(tree, peer.point))
    shutil.rmtree(tree)


def prepare_rebuild(peer: Peer) -> Redundant:
    assert isinstance(peer, Redundant)
    workloads.write_large(peer.point / "large", LARGE)
    peer.lose_disk()
    drop_caches()
    return peer


def rebuild(bench: Bench) -> None:
    rebuilt = LARGE / (DISKS - 2)
    for name in bench.turns("regenfs", "regenfs rs", "btrfs", "zfs-fuse"):
        with bench.fresh(name) as fresh:
            peer = prepare_rebuild(fresh)
            before = bytes_read(peer.helpers())
            bench.add("rebuild", name, rebuilt / MIB / timed(peer.rebuild))
            bench.add("rebuild reads", name, (bytes_read(peer.helpers()) - before) / rebuilt)


def link(bench: Bench) -> None:
    """All disks lie on one device, whose reads are throttled."""
    with loop_device(bench.folder / "link.img", 30 * GIB) as device, ext4(device, bench.folder / "link") as images:
        for name in bench.turns("regenfs", "regenfs rs", "btrfs", "zfs-fuse"):
            with bench.fresh(name, images) as fresh:
                peer = prepare_rebuild(fresh)
                with throttled(device, LINK_RATE):
                    bench.add("rebuild over a link", name, LARGE / (DISKS - 2) / MIB / timed(peer.rebuild))


def hard(bench: Bench) -> None:
    """The model sets the pace, so each figure is of one run."""
    for disks, data, parity in [(6, 4, 2), (12, 4, 2), (24, 4, 2), (24, 12, 4)]:
        work = f"rebuild of {data}+{parity} on {disks} hard disks"
        bench.add(work, "one disk", 1)
        for name, code in [("regenfs", "auto"), ("regenfs rs", "rs")]:
            if name in bench.peers and (code == "auto" or (disks, data) != (24, 4)):
                speeds = harddisks.regenfs(bench.folder, disks, data, parity, code)
                bench.add(work, name, speeds.whole)
                bench.add(f"steady {work}", name, speeds.steady)
    for name in (name for name in ("btrfs", "zfs-fuse") if name in bench.peers):
        bench.add("rebuild of 4+2 on 6 hard disks", name, harddisks.peer_onto_a_new_disk(bench.folder, name))


def daily(bench: Bench) -> None:
    """btrfs runs once, since its write takes minutes."""
    for name in bench.turns("regenfs") + bench.turns("btrfs")[:1]:
        for work, share in everyday.measure(bench.folder, name):
            bench.add(f"{work} on hard disks", name, share)
            bench.samples[f"{work} on hard disks"]["streaming"] = [1]


def old(bench: Bench) -> None:
    for name in bench.turns("regenfs", "btrfs"):
        with bench.fresh(name) as peer:
            file, twin = peer.point / "image", peer.point / "twin"
            workloads.write_large(file, LARGE)
            workloads.write_shuffled(file, LARGE, 4096, 1 / 5)
            peer.remount()
            bench.add("overwritten read", name, workloads.read_large(file))
            if isinstance(peer, Regenfs):
                peer.compact()
                workloads.write_large(twin, LARGE)
                for work, path in [("compacted read", file), ("fresh read", twin), ("fresh read", twin), ("compacted read", file)]:
                    peer.remount()
                    bench.add(work, name, workloads.read_large(path))
    for work, measure in [("amplification", aged.amplification), ("idle share", aged.idle_share)]:
        with bench.fresh("regenfs") as peer:
            assert isinstance(peer, Regenfs)
            bench.add(work, "regenfs", measure(peer))


def create_many(bench: Bench, title: str, count: int, per_folder: int) -> None:
    with bench.fresh("regenfs", size=max(4, count // MANY * 2) * GIB) as peer:
        assert isinstance(peer, Regenfs)
        empty, slowest, marks, content = peer.memory("VmRSS"), 0.0, [time.monotonic()], bytes(200)
        for index in range(count):
            folder = f"{peer.point}/{index // per_folder}"
            if index % per_folder == 0:
                os.mkdir(folder)
            started = time.monotonic()
            file = os.open(f"{folder}/file-{index:07}.txt", os.O_WRONLY | os.O_CREAT)
            os.write(file, content)
            os.close(file)
            slowest = max(slowest, time.monotonic() - started)
            if index + 1 in (count // 10, count):
                marks.append(time.monotonic())
        bench.add(f"time per file {title}", "regenfs", (marks[2] - marks[0]) / (marks[1] - marks[0]) / 10)
        bench.add(f"longest create {title}", "regenfs", 1000 * slowest)
        for _ in range(bench.rounds):
            peer.unmount()
            drop_caches()
            bench.add(f"mount time {title}", "regenfs", timed(peer.mount))
            bench.add(f"memory per file {title}", "regenfs", (peer.memory("VmRSS") - empty) / count)


def many(bench: Bench) -> None:
    """A million small files, in folders of a thousand and then in one folder."""
    create_many(bench, "in folders", MANY, 1000)
    create_many(bench, "in one folder", MANY, MANY)


def huge(bench: Bench) -> None:
    """The tree of 200 TB in large files, and ten million small ones."""
    program, pool = RELEASE / "examples/bench-tree", bench.folder / "made-up"
    run(program, "make", pool)
    figures = json.loads(run(program, "open", pool))
    shutil.rmtree(pool)
    bench.add("memory of 200 TB", "regenfs", figures["bytes"] / 1e9)
    bench.add("timers of 200 TB", "regenfs", 1000 * figures["round_seconds"])
    create_many(bench, "of ten million", 10 * MANY, 1000)


def mounting(bench: Bench) -> None:
    """The same ten million files before and after they get columns. OLD_REGENFS names another build's daemon for the former."""
    with bench.fresh("regenfs", size=20 * GIB) as peer:
        assert isinstance(peer, Regenfs)
        disk = peer.disks[0]

        def measure(who: str, program: str | Path) -> None:
            parts = disk.glob("meta/checkpoint-*")
            bench.add("checkpoint for each file", who, sum(part.stat().st_size for part in parts) / (10 * MANY))
            for _ in range(bench.rounds):
                drop_caches()
                bench.add("mounts of ten million", who, 60 / timed(lambda: run(program, "-o", "ro", disk, peer.point)))
                run(RELEASE / "regenctl", "unmount", peer.point)

        peer.unmount()
        run(RELEASE / "examples/bench-tree", "fill", disk)
        measure("no columns", os.environ.get("OLD_REGENFS", RELEASE / "regenfs"))
        peer.mount()
        peer.unmount()
        measure("regenfs", RELEASE / "regenfs")
        peer.mount()


@contextmanager
def two_pools(bench: Bench) -> Iterator[tuple[Regenfs, Regenfs]]:
    other = replace(bench, folder=bench.folder / "other")
    other.folder.mkdir(exist_ok=True)
    with bench.fresh("regenfs") as first, other.fresh("regenfs") as second:
        assert isinstance(first, Regenfs) and isinstance(second, Regenfs)
        yield first, second


def snapshots(bench: Bench) -> None:
    with two_pools(bench) as pools:
        for figure in history.cost(*pools, MANY, bench.rounds):
            bench.add(*figure)


def replicas(bench: Bench) -> None:
    for _ in range(bench.rounds):
        with two_pools(bench) as pools:
            for figure in history.full(*pools):
                bench.add(*figure)
    with two_pools(bench) as pools, loop_device(bench.folder / "copy.img", 32 * GIB) as device, ext4(device, bench.folder / "copy") as copy:
        for figure in history.incremental(*pools, copy, MANY, bench.rounds):
            bench.add(*figure)


def catching_up(bench: Bench) -> None:
    for _ in range(bench.rounds):
        seconds = []
        for count in (100, 1000):
            with two_pools(bench) as pools:
                seconds.append(history.backlog(*pools, count))
            bench.add(f"catching up on {count}", "regenfs", seconds[-1])
        bench.add("growth of catching up", "regenfs", seconds[1] / seconds[0])
        with two_pools(bench) as pools, loop_device(bench.folder / "copy.img", GIB) as device, ext4(device, bench.folder / "copy") as copy:
            for figure in history.over_a_slow_link(*pools, copy):
                bench.add(*figure)


def datasets(bench: Bench) -> None:
    with two_pools(bench) as pools:
        for figure in shares.quotas(*pools, bench.rounds):
            bench.add(*figure)
    for measure in (shares.in_place, shares.thousands):
        with bench.fresh("regenfs") as peer:
            assert isinstance(peer, Regenfs)
            for figure in measure(peer, bench.rounds):
                bench.add(*figure)


def sleep(bench: Bench) -> None:
    for work, value in sleeping.measure(bench.folder):
        bench.add(work, "regenfs", value)


def memory(bench: Bench) -> None:
    with bench.fresh("regenfs") as peer:
        assert isinstance(peer, Regenfs)
        start = threading.Barrier(64)

        def write(index: int) -> None:
            start.wait()
            workloads.write_large(peer.point / f"writer{index}", 64 * MIB)

        with ThreadPoolExecutor(64) as writers:
            list(writers.map(write, range(64)))
        bench.add("memory with 64 writers", "regenfs", peer.memory("VmHWM") / MIB)
    with bench.fresh("regenfs") as peer:
        assert isinstance(peer, Regenfs)
        workloads.write_large(peer.point / "huge", 10 * GIB)
        workloads.read_large(peer.point / "huge")
        bench.add("memory with 10 GiB", "regenfs", peer.memory("VmHWM") / MIB)


def s3(bench: Bench) -> None:
    for _ in range(bench.rounds):
        for name, mount in buckets.MOUNTS.items():
            with buckets.server(bench.folder / "s3", name) as environment:
                with mount(bench.folder / "mnt", environment) as point:
                    bench.add("S3 write", name, workloads.write_large(point / "large", LARGE))
                with mount(bench.folder / "mnt", environment) as point:
                    bench.add("S3 read", name, workloads.read_large(point / "large"))


def uplink(bench: Bench) -> None:
    """The link sets the pace, so each figure is of one run."""
    with remote.pool(bench.folder, "clay") as pool:
        pool.link.shape(up=20, down=100)
        with pool.mounted():
            bench.add("write over an uplink", "regenfs", workloads.write_large(pool.point / "large", remote.SIZE))
            bench.add("write over an uplink", "the link", 20 * MBIT / MIB * remote.DATA / DISKS)
        with pool.mounted() as seconds:
            bench.add("mount of buckets", "regenfs", seconds)
            bench.add("rebuild over an uplink", "regenfs", pool.rebuild_onto("s3://bucket0/new"))
    for name, code in [("regenfs", "clay"), ("regenfs rs", "rs")]:
        with remote.pool(bench.folder, code) as pool, pool.mounted():
            workloads.write_large(pool.point / "large", remote.SIZE)
            pool.link.shape(up=100, down=100)
            bench.add("rebuild of a bucket", name, pool.rebuild_onto("s3://bucket0/new"))


def ssh(bench: Bench) -> None:
    """The link sets the pace, so each figure is of one run."""
    for over_sshfs in (False, True):
        for figure in far.speeds(bench.folder / "far", over_sshfs):
            bench.add(*figure)
        shutil.rmtree(bench.folder / "far")


def fast(bench: Bench) -> None:
    for _ in range(bench.rounds):
        for figure in ssds.speeds(bench.folder):
            bench.add(*figure)


def busy(bench: Bench) -> None:
    for figure in ssds.busy_hour(bench.folder):
        bench.add(*figure)


def film(bench: Bench) -> None:
    for figure in ssds.film(bench.folder):
        bench.add(*figure)


SECTIONS = {
    section.__name__: section
    for section in (
        codes, large, transformed, shrinking, small, rebuild, link, hard, daily, old, many, huge, mounting, snapshots, replicas,
        catching_up, datasets, memory, s3, uplink, ssh, sleep, fast, busy, film,
    )
}

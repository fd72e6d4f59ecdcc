"""Six modelled hard disks with two fast ones, which are plain loop devices."""

import itertools
import json
import os
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import everyday
import workloads
from harddisks import Model, served
from machine import GIB, MIB, RELEASE, bytes_moved, drop_caches, ext4, loop_device, requests, run, timed, wait_until
from peers import Regenfs

FAST = 4 * GIB
WORKING_SET = GIB
DRAINED = 3 * GIB // 2
# In bytes a second, and in seconds. The film takes two fetches.
FILM_RATE = 25_000_000 // 8
FILM = 50 * 60
LONG_REST = 20 * 60
WRITEBACK = 45

Figure = tuple[str, str, float]


class Nas(NamedTuple):
    pool: Regenfs
    model: Model
    ssds: list[Path]

    def add_fast_disks(self) -> None:
        run(RELEASE / "regenctl", "add", self.pool.point, "--fast", *(f"--disk={ssd}/fast" for ssd in self.ssds))
        self.drain()

    def drain(self) -> None:
        run(RELEASE / "regenctl", "drain", self.pool.point)
        wait_until("the fast disks take the writes", lambda: self.total("takes_writes") == len(self.ssds))

    def total(self, field: str) -> int:
        return sum(disk[field] for disk in json.loads(run(RELEASE / "regenctl", "--json", "status", self.pool.point))["disks"])


@contextmanager
def fresh(folder: Path) -> Iterator[Nas]:
    with ExitStack() as stack:
        devices = [stack.enter_context(loop_device(folder / f"ssd{index}.img", FAST)) for index in range(2)]
        ssds = [stack.enter_context(ext4(device, folder / f"ssd{index}")) for index, device in enumerate(devices)]
        pool, model = stack.enter_context(everyday.fresh(folder, "regenfs"))
        assert isinstance(pool, Regenfs)
        yield Nas(pool, model, ssds)


def speeds(folder: Path) -> Iterator[Figure]:
    """The peers are the same pool before it has the fast disks, and a pool of those two alone."""
    with fresh(folder) as nas:
        point, mirror = nas.pool.point, folder / "mirror"
        run(RELEASE / "regenctl", "create", *(ssd / "mirror" for ssd in nas.ssds))
        with served(nas.ssds[0] / "mirror", mirror):
            yield "fsync with fast disks", "their mirror", workloads.append_and_fsync(mirror / "log")
            workloads.write_large(mirror / "set", WORKING_SET)
            yield "warm random read", "their mirror", workloads.read_randomly(mirror / "set")
        run("rm", "-r", *(ssd / "mirror" for ssd in nas.ssds))
        workloads.write_large(point / "set", WORKING_SET)
        nas.model.slow_down(1)
        nas.pool.remount()
        yield "fsync with fast disks", "no fast disks", workloads.append_and_fsync(point / "log")
        nas.add_fast_disks()
        yield "fsync with fast disks", "regenfs", workloads.append_and_fsync(point / "log")

        # Or a drain might begin by itself, since the main disks are awake.
        run(RELEASE / "regenctl", "pause", point)
        workloads.write_large(point / "new", DRAINED)
        nas.model.slow_down(everyday.SLOWER)
        drop_caches()
        undrained = json.loads(run(RELEASE / "regenctl", "--json", "status", point))["undrained_bytes"]
        seconds = timed(lambda: [run(RELEASE / "regenctl", verb, point) for verb in ("resume", "drain")])
        yield "draining", "regenfs", nas.model.speed(undrained, seconds) / everyday.DATA
        yield "draining", "four disks", 1
        nas.model.slow_down(1)

        def is_warm() -> bool:
            with (point / "set").open("rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                for _ in range(500):
                    os.pread(file.fileno(), 4096, 4096 * random.randrange(WORKING_SET // 4096))
            return nas.total("cached_bytes") >= WORKING_SET

        wait_until("the working set has its copies", is_warm)
        nas.pool.remount()
        wait_until("the copies are found", lambda: nas.total("cached_bytes") >= WORKING_SET)
        yield "warm random read", "regenfs", workloads.read_randomly(point / "set")


def busy_hour(folder: Path) -> Iterator[Figure]:
    with fresh(folder) as nas:
        point = nas.pool.point
        for minute in range(60):
            workloads.write_large(point / f"old{minute}", MIB)
        nas.add_fast_disks()
        os.sync()
        time.sleep(WRITEBACK)
        before, bytes_before = requests(nas.model.devices), bytes_moved(nas.model.devices)
        with (point / "log").open("ab", buffering=0) as log:
            for minute in range(60):
                for second in range(60):
                    log.write(random.randbytes(200))
                    os.fsync(log.fileno())
                    (point / f"note{second}").write_bytes(random.randbytes(20_000))
                    time.sleep(1)
                (point / f"old{minute}").unlink()
                run(RELEASE / "regenctl", "snapshot", "create", point, f"s{minute}")
                if minute >= 5:
                    run(RELEASE / "regenctl", "snapshot", "delete", point, f"s{minute - 5}")
                run(RELEASE / "regenctl", "status", point, "--prometheus")
        yield "bytes in a busy hour", "regenfs", bytes_moved(nas.model.devices) - bytes_before
        yield "requests in a busy hour", "regenfs", requests(nas.model.devices) - before


def film(folder: Path) -> Iterator[Figure]:
    with fresh(folder) as nas:
        workloads.write_large(nas.pool.point / "film", FILM * FILM_RATE // MIB * MIB)
        nas.add_fast_disks()
        nas.model.slow_down(1)
        drop_caches()
        time.sleep(WRITEBACK)
        counts, started = [bytes_moved(nas.model.devices)], time.monotonic()
        with (nas.pool.point / "film").open("rb", buffering=0) as file:
            while file.read(FILM_RATE):
                time.sleep(max(0, started + len(counts) - time.monotonic()))
                counts.append(bytes_moved(nas.model.devices))
        rests = [len(list(seconds)) - 1 for _, seconds in itertools.groupby(counts)]
        print("  rests, in seconds:", [rest for rest in rests if rest > 10], flush=True)
        yield "share of a film outside long rests", "regenfs", 1 - sum(rest for rest in rests if rest >= LONG_REST) / len(counts)

"""Six modelled hard disks that go to sleep."""

import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import everyday
import workloads
from machine import MIB, RELEASE, bytes_moved, drop_caches, requests, run, timed
from peers import Regenfs

WAKE = 12
# The model's disks sleep after 10 s, and ext4 writes back after 35.
REST = 12
WRITEBACK = 45


def check_health(peer: Regenfs) -> None:
    status = json.loads(run(RELEASE / "regenctl", "--json", "status", peer.point))
    if status["state"] != "healthy" or "out of service" in peer.log.read_text():
        raise RuntimeError(f"a sleeping disk was given up: {peer.log.read_text()}")


def measure(folder: Path) -> Iterator[tuple[str, float]]:
    """The seconds that work takes when it has to wake the disks, and their requests in an idle hour."""
    with everyday.fresh(folder, "regenfs") as (peer, model):
        assert isinstance(peer, Regenfs)
        large = peer.point / "large"
        run("cp", "-a", everyday.HEADERS, peer.point / "headers")
        workloads.write_large(large, 256 * MIB)
        workloads.sync(peer.point)
        model.slow_down(1, WAKE)
        works: dict[str, Callable[[], object]] = {
            "read": lambda: workloads.read_through(large),
            "write": lambda: run("dd", "if=/dev/zero", f"of={peer.point}/more", "bs=1M", "count=64", "conv=fsync"),
            "scrub": lambda: run(RELEASE / "regenctl", "scrub", peer.point),
        }
        for name, work in works.items():
            drop_caches()
            time.sleep(REST)
            yield f"waking {name}", timed(work)
            check_health(peer)
        drop_caches()
        time.sleep(WRITEBACK)
        before, bytes_before = requests(model.devices), bytes_moved(model.devices)
        for minute in range(60):
            if minute % 30 == 0:
                # Without a sync, which would flush the devices.
                Path("/proc/sys/vm/drop_caches").write_text("3")
            if minute % 10 == 0:
                run("find", peer.point, "-size", "+1M")
            run("ls", "-l", peer.point)
            check_health(peer)
            time.sleep(60)
        yield "bytes in an idle hour", bytes_moved(model.devices) - bytes_before
        yield "requests in an idle hour", requests(model.devices) - before

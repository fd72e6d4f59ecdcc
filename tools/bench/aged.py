"""What overwrites, copies and long rests leave a pool like."""

import os
import random
import time
from pathlib import Path

from machine import MIB, bytes_written, run
from peers import DISKS, Regenfs

PAGE = 4096
SHARED_EXTENTS = 100_000
COPIES = 30


def amplification(peer: Regenfs) -> float:
    """The bytes that the devices are sent for each byte of random 4 KiB writes with an fsync every 64, upkeep included."""
    image, pages, writes = peer.point / "image", 64 * MIB // PAGE, 192 * MIB // PAGE
    rng = random.Random(1)
    page = rng.randbytes(PAGE)
    with image.open("wb", buffering=0) as out:
        out.write(rng.randbytes(pages * PAGE))
        os.fsync(out.fileno())
        os.sync()
        before = bytes_written(peer.devices[:DISKS])
        for count in range(1, writes + 1):
            os.pwrite(out.fileno(), page, PAGE * rng.randrange(pages))
            if count % 64 == 0:
                os.fsync(out.fileno())
    # Long enough for the file to count as quiet, and be put back in order.
    time.sleep(45)
    os.sync()
    return (bytes_written(peer.devices[:DISKS]) - before) / (writes * PAGE)


def idle_share(peer: Regenfs) -> float:
    """The percent of a core that the daemon takes while it holds 3 million shared extents and has nothing to do."""
    image = peer.point / "image"
    with image.open("wb", buffering=0) as out:
        for index in range(SHARED_EXTENTS):
            os.pwrite(out.fileno(), bytes(PAGE // 2), 2 * PAGE * index)
        os.fsync(out.fileno())
    for index in range(COPIES):
        with image.open("rb") as source, (peer.point / f"copy{index}").open("wb") as copy:
            while os.copy_file_range(source.fileno(), copy.fileno(), 1 << 30):
                pass
    run("sync", peer.point)
    time.sleep(10)

    def seconds() -> float:
        user, system = Path(f"/proc/{peer.daemon.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    before = seconds()
    time.sleep(30)
    return 100 * (seconds() - before) / 30

"""Loop devices, mounts and processes that are cleaned up however a run ends."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

MIB = 1 << 20
GIB = 1 << 30
# For minutes after a mount, a huge ext4 would otherwise be reading its bitmaps.
QUIET_EXT4 = "noatime,no_prefetch_block_bitmaps"
TARGET = Path(__file__).resolve().parents[2] / "target"
# A link to the build that is being measured.
RELEASE = TARGET / "measured"


def run(*command: str | Path) -> str:
    """Runs a command that must succeed, and gives its output."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))}: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.01)


def unmount(point: Path) -> None:
    wait_until(f"{point} is unmounted", lambda: not os.path.ismount(point) or succeeds("umount", point))


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def settle() -> None:
    """Drops the caches, and waits while a virtual machine hands that memory back: its disks stall for a tenth of that time."""
    drop_caches()
    time.sleep(20)


def timed(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


@contextmanager
def sparse_file(image: Path, size: int) -> Iterator[Path]:
    with image.open("wb") as file:
        file.truncate(size)
    try:
        yield image
    finally:
        image.unlink()


@contextmanager
def attached(image: Path) -> Iterator[str]:
    device = run("losetup", "-f", "--show", "--direct-io=on", image)
    try:
        yield device
    finally:
        run("losetup", "-d", device)


@contextmanager
def loop_device(image: Path, size: int) -> Iterator[str]:
    with sparse_file(image, size), attached(image) as device:
        yield device


@contextmanager
def mounted(device: str, point: Path, options: str = "noatime") -> Iterator[Path]:
    point.mkdir(exist_ok=True)
    run("mount", "-o", options, device, point)
    try:
        yield point
    finally:
        unmount(point)


def ext4(device: str, point: Path) -> AbstractContextManager[Path]:
    """Nothing is left to be zeroed in the background. A huge sparse image has no room for zeros, and needs none."""
    is_huge = int(run("blockdev", "--getsize64", device)) > 100 * GIB
    zeroing = "assume_storage_prezeroed=1" if is_huge else "lazy_itable_init=0,lazy_journal_init=0"
    run("mkfs.ext4", "-qF", "-m0", "-E", f"{zeroing},nodiscard", device)
    return mounted(device, point, QUIET_EXT4 if is_huge else "noatime")


def counted(devices: list[str], *columns: int) -> int:
    counters = [Path(f"/sys/block/{Path(device).name}/stat").read_text().split() for device in devices]
    return sum(int(counts[column]) for counts in counters for column in columns)


def requests(devices: list[str]) -> int:
    """Reads, writes, discards and flushes."""
    return counted(devices, 0, 4, 11, 15)


def bytes_written(devices: list[str]) -> int:
    return 512 * counted(devices, 6)


def bytes_read(devices: list[str]) -> int:
    return 512 * counted(devices, 2)


def bytes_moved(devices: list[str]) -> int:
    """Read and written."""
    return 512 * counted(devices, 2, 6)


@contextmanager
def throttled(device: str, rate: int) -> Iterator[None]:
    """Limits everyone's reads of `device`, the kernel's own threads included."""
    rules = Path("/sys/fs/cgroup/blkio/blkio.throttle.read_bps_device")
    number = Path(f"/sys/block/{Path(device).name}/dev").read_text().strip()
    rules.write_text(f"{number} {rate}")
    try:
        yield
    finally:
        rules.write_text(f"{number} 0")

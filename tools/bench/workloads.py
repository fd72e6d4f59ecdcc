"""The work that is timed. Each function gives a speed, so that more is better."""

import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from machine import MIB, drop_caches, run, timed

SMALL_FILES = 20_000
SAMPLE_SECONDS = 2.0


def sync(point: Path) -> None:
    """Both barriers, since FUSE filesystems hear only of the first and the disks below them only of the second."""
    run("sync", point)
    os.sync()


def write_large(file: Path, size: int, mode: Literal["wb", "r+b"] = "wb", seed: int = 1) -> float:
    piece = random.Random(seed).randbytes(MIB)

    def write() -> None:
        with file.open(mode, buffering=0) as out:
            for _ in range(size // MIB):
                out.write(piece)
            os.fsync(out.fileno())

    os.sync()
    return size / MIB / timed(write)


def write_shuffled(file: Path, size: int, piece: int, share: float = 1) -> None:
    """Writes that share of the file's pieces, in random order."""
    rng = random.Random(5)
    content, count = rng.randbytes(piece), size // piece
    with open(os.open(file, os.O_WRONLY | os.O_CREAT), "wb", buffering=0) as out:
        for index in rng.sample(range(count), int(count * share)):
            os.pwrite(out.fileno(), content, index * piece)
        os.fsync(out.fileno())


def read_large(file: Path) -> float:
    drop_caches()
    return read_through(file)


def read_through(file: Path) -> float:
    piece, total, started = bytearray(MIB), 0, time.monotonic()
    with file.open("rb", buffering=0) as source:
        while count := source.readinto(piece):
            total += count
    return total / MIB / (time.monotonic() - started)


def per_second(operation: Callable[[int], object]) -> float:
    count, started = 0, time.monotonic()
    while time.monotonic() - started < SAMPLE_SECONDS:
        operation(count)
        count += 1
    return count / (time.monotonic() - started)


def read_randomly(file: Path) -> float:
    pages = list(range(file.stat().st_size // 4096))
    random.Random(2).shuffle(pages)
    drop_caches()
    with file.open("rb", buffering=0) as source:
        return per_second(lambda count: os.pread(source.fileno(), 4096, 4096 * pages[count % len(pages)]))


def append_and_fsync(file: Path) -> float:
    page = random.Random(3).randbytes(4096)
    os.sync()
    with file.open("wb", buffering=0) as out:

        def append(_: int) -> None:
            out.write(page)
            os.fsync(out.fileno())

        return per_second(append)


def make_small_files(tree: Path) -> None:
    """A tree like a source checkout: most files of a few KiB, some far larger."""
    rng = random.Random(4)
    for index in range(SMALL_FILES):
        folder = tree / f"part{index // 2000}" / f"folder{index // 25}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file{index}.h").write_bytes(rng.randbytes(min(int(rng.lognormvariate(8.3, 1.2)), MIB)))


def archive(tree: Path) -> None:
    """Through a pipe, since tar reads no file for /dev/null."""
    run("bash", "-o", "pipefail", "-c", 'tar -cf - -C "$0" . | wc -c', tree)


def copy_small_files(tree: Path, point: Path) -> float:
    def copy() -> None:
        run("cp", "-a", tree, point / "tree")
        sync(point)

    archive(tree)
    os.sync()
    return SMALL_FILES / timed(copy)

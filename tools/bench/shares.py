"""What datasets cost: quotas on every write, a large folder becoming one, a restore, and ten thousand of them."""

import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import workloads
from history import Figure, Files, regenctl
from machine import GIB, run, timed, wait_until
from peers import Regenfs

LIMITED = 1000
FILES_IN_EACH = 20
MILLION = 1_000_000
IDLE_SECONDS = 20


def create_files(point: Path, turn: int) -> None:
    for index in range(LIMITED * FILES_IN_EACH):
        file = os.open(f"{point}/{index % LIMITED}/{turn}-{index}", os.O_WRONLY | os.O_CREAT)
        os.write(file, bytes(2000))
        os.close(file)
    run("sync", point)


def quotas(peer: Regenfs, plain: Regenfs, rounds: int) -> Iterator[Figure]:
    """`plain` has folders in the places of the datasets."""
    for index in range(LIMITED):
        regenctl("dataset", "create", peer.point / str(index), "quota=2G")
        (plain.point / str(index)).mkdir()
    for turn in range(3 * rounds):
        for pool, title in [(peer, "regenfs"), (plain, "no datasets")][::(-1) ** turn]:
            yield "creating under quotas", title, LIMITED * FILES_IN_EACH / timed(lambda: create_files(pool.point, turn))
            yield "writing under a quota", title, workloads.write_large(pool.point / "0/large", GIB)
            (pool.point / "0/large").unlink()
            run("sync", pool.point)


def in_place(peer: Regenfs, rounds: int) -> Iterator[Figure]:
    folder = peer.point / "share"
    folder.mkdir()
    files = Files(folder, MILLION)
    for turn in range(rounds):
        with ThreadPoolExecutor() as threads:
            making = threads.submit(timed, lambda: regenctl("dataset", "create", folder))
            waits = []
            while not making.done():
                waits.append(timed(lambda: os.chmod(folder / "0", 0o755)))
                time.sleep(0.002)
        yield "making a dataset", "regenfs", making.result()
        yield "request beside making a dataset", "regenfs", 1000 * max(waits)
        regenctl("snapshot", "create", folder, str(turn))
        files.change()
        yield "restoring a dataset", "regenfs", timed(lambda: regenctl("snapshot", "restore", folder, str(turn)))
        regenctl("dataset", "dissolve", folder, "--force")


def cpu_seconds(peer: Regenfs) -> float:
    fields = Path(f"/proc/{peer.daemon.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def thousands(peer: Regenfs, rounds: int) -> Iterator[Figure]:
    """A daemon takes its round of snapshots at the mount, if the last is from another hour, so its clock is set forward."""
    times: dict[str, list[float]] = {}
    hours = 0
    for first, count in [(0, 1000), (1000, 10_000)]:
        for index in range(first, count):
            regenctl("dataset", "create", peer.point / str(index), "snapshots=hourly:24")
        samples = []
        for _ in range(rounds):
            for index in range(count):
                (peer.point / f"{index}/file").write_text(str(hours))
            hours += 1
            last = peer.point / f"{count - 1}/.snapshots"
            before = len(os.listdir(last))
            peer.unmount()
            mount = timed(lambda: peer.mount(hours_ahead=hours))
            taking = timed(lambda: wait_until("the round is taken", lambda: len(os.listdir(last)) > before))
            samples.append((mount, timed(lambda: regenctl("dataset", "list", peer.point)), mount + taking))
        for work, values in zip(("mount", "dataset list", "a round of snapshots"), zip(*samples)):
            times.setdefault(work, []).append(statistics.median(values))
            yield f"{work} with {count} datasets", "regenfs", times[work][-1]
    yield from ((f"growth of {work}", "regenfs", many / few) for work, (few, many) in times.items())
    time.sleep(5)
    spent = cpu_seconds(peer)
    time.sleep(IDLE_SECONDS)
    yield "idle share with datasets", "regenfs", 100 * (cpu_seconds(peer) - spent) / IDLE_SECONDS

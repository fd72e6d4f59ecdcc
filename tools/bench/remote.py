"""Six buckets behind one link."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import buckets
import link
from machine import MIB, RELEASE, timed

SIZE = 256 * MIB
DATA = 4


@dataclass
class RemotePool:
    point: Path
    link: link.Link
    environment: buckets.Environment

    def ctl(self, *words: str | Path) -> str:
        return subprocess.run([RELEASE / "regenctl", *words], env=self.environment, check=True, capture_output=True, text=True).stdout

    @contextmanager
    def mounted(self) -> Iterator[float]:
        """Gives the seconds that mounting took. Fails afterwards if a disk was given up meanwhile."""
        log, started = self.point.with_name("log"), time.monotonic()
        with buckets.daemon([RELEASE / "regenfs", "-f", *buckets.URLS], self.point, self.environment, log):
            yield time.monotonic() - started
        if "out of service" in log.read_text() or "cannot be written" in log.read_text():
            raise RuntimeError(log.read_text())

    def rebuild_onto(self, new: str) -> float:
        """Rebuilds the first bucket from the others, and gives the MiB/s."""
        self.ctl("offline", self.point, "--disk", buckets.URLS[0])
        reports: list[str] = []
        seconds = timed(lambda: reports.append(self.ctl("--json", "rebuild", self.point, "--disk", buckets.URLS[0], "--onto", new)))
        return float(json.loads(reports[0])["bytes_written"]) / MIB / seconds


@contextmanager
def pool(folder: Path, code: str) -> Iterator[RemotePool]:
    with buckets.server(folder / "s3", "relay") as environment:
        with link.serving(link.Link(int(environment["AWS_ENDPOINT_URL"].rsplit(":", 1)[1]))) as relay:
            remote = RemotePool(folder / "mnt", relay, environment | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}"})
            remote.ctl("create", "--code", code, *buckets.URLS)
            yield remote

"""Runs regenfs and its peers in turns on equal disks, and prints medians and ratios."""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path

import report
from peers import PEERS
from sections import SECTIONS, Bench


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench/run", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS), help="filesystems to run")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each filesystem (default: 3)")
    parser.add_argument("--chart", type=Path, help="write the chart of the section hard to this SVG file")
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("loop devices need root")
    if arguments.chart and not ("hard" in arguments.only and set(arguments.peers) == set(PEERS)):
        parser.error("--chart needs the section hard, and all peers")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with tempfile.TemporaryDirectory(prefix="regenfs-bench-", dir=os.environ.get("TMPDIR", "/var/tmp")) as folder:
        bench = Bench(Path(folder), arguments.rounds, arguments.peers)
        for name in arguments.only:
            print(name, flush=True)
            SECTIONS[name](bench)
    print("\n" + report.tables(bench.samples))
    if arguments.chart:
        arguments.chart.write_text(report.chart(bench.samples))


if __name__ == "__main__":
    main()

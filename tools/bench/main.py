"""Runs regenfs and its peers in turns on equal disks, and prints medians and ratios."""

import argparse
import os
import signal
import statistics
import sys
import tempfile
from pathlib import Path

import report
from machine import RELEASE, TARGET
from peers import PEERS
from sections import SECTIONS, Bench


def choose_build(build: Path) -> None:
    RELEASE.unlink(missing_ok=True)
    RELEASE.symlink_to(build.resolve())


def compare(folder: Path, sections: list[str], rounds: int, other: Path) -> None:
    """This build and the other take turns, and each goes first as often."""
    ours, theirs = (Bench(folder, 1, [peer for peer in PEERS if peer.startswith("regenfs")]) for _ in range(2))
    turns = [(ours, TARGET / "release"), (theirs, other)]
    for name in sections:
        for _ in range(rounds):
            for bench, build in turns:
                print(name, build, flush=True)
                choose_build(build)
                SECTIONS[name](bench)
            turns.reverse()
    print("\n| Work | Of | This build | The other | Ratio |\n| --- | --- | --- | --- | --- |")
    for work, samples in ours.samples.items():
        for peer in samples:
            new, old = (statistics.median(bench.samples[work][peer]) for bench in (ours, theirs))
            print(f"| {work} | {peer} | {new:.4g} | {old:.4g} | {f'{new / old:.2f}' if old else ''} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench/run", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS), help="filesystems to run")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each filesystem (default: 3)")
    parser.add_argument("--chart", type=Path, help="write the chart of the section hard to this SVG file")
    parser.add_argument("--against", type=Path, help="compare with the target/release of another commit, in place of the peers")
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("loop devices need root")
    if arguments.chart and not ("hard" in arguments.only and set(arguments.peers) == set(PEERS)):
        parser.error("--chart needs the section hard, and all peers")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with tempfile.TemporaryDirectory(prefix="regenfs-bench-", dir=os.environ.get("TMPDIR", "/var/tmp")) as folder:
        if arguments.against:
            compare(Path(folder), arguments.only, arguments.rounds, arguments.against)
            return
        choose_build(TARGET / "release")
        bench = Bench(Path(folder), arguments.rounds, arguments.peers)
        for name in arguments.only:
            print(name, flush=True)
            SECTIONS[name](bench)
    print("\n" + report.tables(bench.samples))
    if arguments.chart:
        arguments.chart.write_text(report.chart(bench.samples))


if __name__ == "__main__":
    main()

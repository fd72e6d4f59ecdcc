"""The results as a table against the targets, and as a chart."""

import math
from statistics import median
from typing import NamedTuple

Samples = dict[str, dict[str, list[float]]]


class Ratio(NamedTuple):
    """regenfs's speed at `work`, over the best of `peers` at `other` work or the same."""

    title: str
    work: str
    unit: str
    peers: tuple[str, ...]
    target: float
    other: str | None = None


class Limit(NamedTuple):
    title: str
    work: str
    unit: str
    target: float


RATIOS = [
    Ratio("Encode `miser` 3+3", "encode miser 3+3", "GB/s", ("ISA-L",), 0.9),
    Ratio("Encode `miser` 3+3", "encode miser 3+3", "GB/s", ("clay-codes",), 2),
    Ratio("Encode `clay` 4+2", "encode clay 4+2", "GB/s", ("ISA-L",), 0.9),
    Ratio("Encode `clay` 4+2", "encode clay 4+2", "GB/s", ("clay-codes",), 2),
    Ratio("Encode `clay` 8+4", "encode clay 8+4", "GB/s", ("ISA-L",), 0.6),
    Ratio("Encode `less` 10+4", "encode less 10+4", "GB/s", ("ISA-L",), 0.5),
    Ratio("Repair a shard, `clay` 4+2", "repair clay 4+2", "GB/s", ("ISA-L",), 1),
    Ratio("Repair a data shard, `miser` 3+3", "repair miser 3+3", "GB/s", ("ISA-L",), 1),
    Ratio("Sequential write with fsync", "write", "MiB/s", ("btrfs",), 1),
    Ratio("Cold sequential read", "read", "MiB/s", ("btrfs",), 1),
    Ratio("Cold sequential read", "read", "MiB/s", ("bindfs",), 1),
    Ratio("The same without a disk, against healthy", "degraded read", "MiB/s", ("regenfs",), 0.8, "read"),
    Ratio("`cp -a` of 20,000 small files, and sync", "small files", "files/s", ("btrfs",), 0.5),
    Ratio("`cp -a` of 20,000 small files, and sync", "small files", "files/s", ("zfs-fuse", "mergerfs", "bindfs"), 2),
    Ratio("`cp -a` of 20,000 small files, and sync", "small files", "files/s", ("bindfs",), 1.6),
    Ratio("4 KiB write and fsync", "fsync", "/s", ("btrfs",), 1.5),
    Ratio("Cold 4 KiB random read", "random read", "/s", ("btrfs",), 0.8),
    Ratio("Cold read with a fifth of the pages overwritten", "overwritten read", "MiB/s", ("btrfs",), 0.9),
    Ratio("The same after `compact`, against a fresh file", "compacted read", "MiB/s", ("regenfs",), 1, "fresh read"),
    Ratio("Rebuild over one 200 MiB/s link", "rebuild over a link", "MiB/s", ("regenfs rs",), 1.5),
    Ratio("Rebuild over one 200 MiB/s link", "rebuild over a link", "MiB/s", ("btrfs",), 1.8),
    Ratio("Rebuild, unthrottled", "rebuild", "MiB/s", ("btrfs",), 1),
    Ratio("Hard disks: 6, 4+2, onto a new one", "rebuild of 4+2 on 6 hard disks", "×", ("one disk",), 0.9),
    Ratio("Hard disks: 6, 4+2, onto a new one", "rebuild of 4+2 on 6 hard disks", "×", ("btrfs", "zfs-fuse"), 1),
    Ratio("Hard disks: 12, 4+2, into spare space", "rebuild of 4+2 on 12 hard disks", "×", ("one disk",), 2.3),
    Ratio("Hard disks: 12, 4+2, into spare space", "rebuild of 4+2 on 12 hard disks", "×", ("regenfs rs",), 1.2),
    Ratio("Hard disks: 24, 4+2, into spare space", "rebuild of 4+2 on 24 hard disks", "×", ("one disk",), 4),
    Ratio("Hard disks: 24, 12+4, into spare space", "rebuild of 12+4 on 24 hard disks", "×", ("one disk",), 2.4),
    Ratio("Hard disks: 24, 12+4, into spare space", "rebuild of 12+4 on 24 hard disks", "×", ("regenfs rs",), 1.6),
    Ratio("Hard disks: sequential write with fsync", "write on hard disks", "×", ("streaming",), 0.85),
    Ratio("Hard disks: sequential write with fsync", "write on hard disks", "×", ("btrfs",), 1),
    Ratio("Hard disks: cold sequential read", "read on hard disks", "×", ("streaming",), 0.8),
    Ratio("Hard disks: four readers", "four readers on hard disks", "×", ("streaming",), 0.6),
    Ratio("Hard disks: scrub", "scrub on hard disks", "×", ("streaming",), 0.8),
    Ratio("Hard disks: a file written out of order, after `compact`", "shuffled read on hard disks", "×", ("streaming",), 0.6),
    Ratio("Hard disks: cold `tar` of /usr/include", "tar on hard disks", "×", ("streaming",), 0.25),
    Ratio("Read during a rebuild, against degraded", "read during rebuild", "MiB/s", ("regenfs",), 0.7, "degraded read"),
    Ratio("Encrypted write, against plain", "encrypted write", "MiB/s", ("regenfs",), 0.75, "plain write"),
    Ratio("Encrypted write", "encrypted write", "MiB/s", ("gocryptfs",), 1.5),
    Ratio("Encrypted cold read, against plain", "encrypted read", "MiB/s", ("regenfs",), 0.75, "plain read"),
    Ratio("Encrypted cold read", "encrypted read", "MiB/s", ("gocryptfs",), 1.5),
    Ratio("Write of what does not shrink, against plain", "compressed write", "MiB/s", ("regenfs",), 0.9, "plain write"),
    Ratio("Its cold read, against plain", "compressed read", "MiB/s", ("regenfs",), 0.9, "plain read"),
    Ratio("A tar of /usr/include shrinks by", "shrinking", "×", ("btrfs",), 0.95),
    Ratio("Mounting ten million files", "mounts of ten million", "/min", ("no columns",), 2),
    Ratio("Overwriting a file under 100 snapshots", "overwrite", "MiB/s", ("no snapshots",), 0.95),
    Ratio("Reading it", "read of the overwritten", "MiB/s", ("no snapshots",), 0.9),
    Ratio("`replicate` of 100 changed files in a million", "incremental copy", "/s", ("rsync",), 20),
    Ratio("The first `replicate` of a large file", "full copy", "MiB/s", ("sequential write",), 0.7),
    Ratio("The first `replicate` of /usr/include, 20 Mbit/s up", "first run over a link", "/min", ("rsync",), 1),
    Ratio("Creating files in 1,000 datasets with quotas", "creating under quotas", "files/s", ("no datasets",), 1 / 1.05),
    Ratio("Writing in one of those", "writing under a quota", "MiB/s", ("no datasets",), 1 / 1.05),
    Ratio("Hard disks with two fast ones: 4 KiB write and fsync", "fsync with fast disks", "/s", ("their mirror",), 0.8),
    Ratio("The same", "fsync with fast disks", "/s", ("no fast disks",), 5),
    Ratio("Draining", "draining", "", ("four disks",), 0.75),
    Ratio("Random reads of a working set that has its copies", "warm random read", "/s", ("their mirror",), 0.8),
    Ratio("Sequential write to six buckets", "S3 write", "MiB/s", ("rclone",), 0.65),
    Ratio("Cold sequential read from six buckets", "S3 read", "MiB/s", ("rclone",), 1),
    Ratio("Write to six buckets, 20 Mbit/s up", "write over an uplink", "MiB/s", ("the link",), 0.8),
    Ratio("Rebuild a bucket, 100 Mbit/s each way", "rebuild of a bucket", "MiB/s", ("regenfs rs",), 1.4),
    Ratio("Write to six disks over ssh, 20 Mbit/s up", "far write", "MiB/s", ("the link",), 0.9),
    Ratio("Cold read from them, 100 Mbit/s down", "far read", "MiB/s", ("the link",), 0.9),
    Ratio("4 KiB write and fsync there", "far fsync", "/s", ("SSHFS",), 2),
    Ratio("Their scrub", "far scrub", "MiB/s", ("SSHFS",), 20),
]

LIMITS = [
    *(
        Limit(f"1,000,000 files {layout}: {title}", f"{work} {layout}", unit, target)
        for layout in ("in folders", "in one folder")
        for title, work, unit, target in [
            ("memory each", "memory per file", "bytes", 300),
            ("cold mount", "mount time", "s", 3),
            ("time per file, against 100,000", "time per file", "×", 1.3),
            ("longest create, checkpoints included", "longest create", "ms", 100),
        ]
    ),
    Limit("10,000,000 files: memory each", "memory per file of ten million", "bytes", 200),
    Limit("10,000,000 files: cold mount", "mount time of ten million", "s", 10),
    Limit("10,000,000 files: longest create", "longest create of ten million", "ms", 100),
    Limit("10,000,000 files: checkpoint for each", "checkpoint for each file", "bytes", 40),
    Limit("Memory for the tree of 200 TB", "memory of 200 TB", "GB", 0.5),
    Limit("A snapshot of a million files, beyond its commit", "snapshot beyond its commit", "ms", 50),
    Limit("1,000 snapshots with 100 changes each: memory", "memory of snapshots", "MB", 50),
    Limit("1,000 snapshots with 100 changes each: checkpoint", "checkpoint of snapshots", "MB", 50),
    Limit("A replica catches up on 1,000 snapshots, against 100", "growth of catching up", "×", 12),
    Limit("A folder of a million files becomes a dataset", "making a dataset", "s", 3),
    Limit("The longest other request meanwhile", "request beside making a dataset", "ms", 100),
    Limit("Restoring it, with 100 files changed", "restoring a dataset", "s", 1),
    *(
        Limit(f"10,000 datasets: {work}, against 1,000", f"growth of {work}", "×", 10)
        for work in ("mount", "dataset list", "a round of snapshots")
    ),
    Limit("10,000 datasets with hourly schedules, idle", "idle share with datasets", "% of a core", 1),
    Limit("Bytes to the disks for each byte of random 4 KiB writes", "amplification", "×", 6),
    Limit("An idle daemon with 3 million shared extents", "idle share", "% of a core", 1),
    Limit("Requests to sleeping disks in an idle hour", "requests in an idle hour", "", 0),
    Limit("Requests to the main disks in a busy hour", "requests in a busy hour", "", 0),
    Limit("The share of a film in which they have no rest of 20 minutes", "share of a film outside long rests", "", 0.1),
    Limit("Peak memory with 64 writers", "memory with 64 writers", "MiB", 512),
    Limit("Peak memory writing and reading 10 GiB", "memory with 10 GiB", "MiB", 512),
    Limit("Mounting six buckets that are 100 ms away", "mount of buckets", "s", 5),
    Limit("What a scrub over ssh sends, of what it checks", "share of a far scrub", "%", 1),
]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def tables(samples: Samples) -> str:
    medians = {work: {peer: median(values) for peer, values in peers.items()} for work, peers in samples.items()}
    lines = ["| Work | regenfs | Peer | Ratio | Target |", "| --- | --- | --- | --- | --- |"]
    for row in RATIOS:
        ours, theirs = medians.get(row.work, {}).get("regenfs"), medians.get(row.other or row.work, {})
        peer = max((peer for peer in row.peers if peer in theirs), key=theirs.__getitem__, default=None)
        if ours is not None and peer is not None:
            ratio = math.floor(100 * ours / theirs[peer]) / 100
            verdict = f"≥ {row.target:.3g}" + ("" if ours / theirs[peer] >= row.target else ", **missed**")
            lines.append(f"| {row.title} | {figure(ours)} {row.unit} | {peer} {figure(theirs[peer])} | {ratio:.2f} | {verdict} |")
    lines += ["", "| Scale | regenfs | Target |", "| --- | --- | --- |"]
    for limit in (limit for limit in LIMITS if limit.work in medians):
        value = medians[limit.work]["regenfs"]
        verdict = f"≤ {limit.target:g}" + ("" if value <= limit.target else ", **missed**")
        lines.append(f"| {limit.title} | {figure(value)} {limit.unit} | {verdict} |")
    return "\n".join(lines)


def chart(samples: Samples) -> str:
    """Bars of the hours that rebuilding 20 TB takes at the speeds on modelled hard disks."""
    bars = [
        ("zfs-fuse raidz2, 6 disks", "4+2 on 6", "zfs-fuse"),
        ("btrfs raid6, 6 disks", "4+2 on 6", "btrfs"),
        ("regenfs 4+2, 6 disks", "4+2 on 6", "regenfs"),
        ("Reed-Solomon 4+2, 12 disks, spare space", "4+2 on 12", "regenfs rs"),
        ("regenfs 4+2, 12 disks, spare space", "4+2 on 12", "regenfs"),
        ("Reed-Solomon 12+4, 24 disks, spare space", "12+4 on 24", "regenfs rs"),
        ("regenfs 12+4, 24 disks, spare space", "12+4 on 24", "regenfs"),
        ("regenfs 4+2, 24 disks, spare space", "4+2 on 24", "regenfs"),
    ]
    hours = [20e12 / 200e6 / 3600 / median(samples[f"rebuild of {shape} hard disks"][peer]) for _, shape, peer in bars]
    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 300" font-family="sans-serif" font-size="13">',
        '<rect width="840" height="300" fill="white"/>',
        '<text x="310" y="24" font-weight="bold">Hours until redundancy is back, on modelled hard disks</text>',
        '<text x="10" y="290" fill="#555">For a lost disk with 20 TB, scaled from a shorter rebuild. '
        "The disks stream 200 MB/s and seek in 8 ms. Shorter is better.</text>",
    ]
    for row, ((name, _, peer), value) in enumerate(zip(bars, hours)):
        width, top = 460 * value / max(hours), 40 + 28 * row
        colour = "#1a7f64" if peer == "regenfs" else "#a8b0b8"
        parts.append(f'<text x="300" y="{top + 15}" text-anchor="end">{name}</text>')
        parts.append(f'<rect x="310" y="{top}" width="{width:.0f}" height="21" fill="{colour}"/>')
        parts.append(f'<text x="{316 + width:.0f}" y="{top + 15}">{value:.1f}</text>')
    return "\n".join([*parts, "</svg>\n"])

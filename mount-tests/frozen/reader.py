"""A reader of format 1, written from docs/format.md, to show that the page is exact.

Given all disks of an undamaged pool, it checks every block's checksum and the
first column of every segment's parity, and prints the SHA-256 of each file:
those below `frozen`, and then the others of each snapshot. The key of an
encrypted pool's first slot is in the file that REGENFS_KEY_FILE names. With
EVENTS=1 it first prints those of the record.
"""

import copy
import functools
import hashlib
import json
import os
import stat
import struct
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from coefficients import generator, mul
from sealing import Key, Slot, inflate

T = TypeVar("T")
Position = tuple[int, int, int]
LATER_FEATURES = {b"datasets", b"replicas", b"fast-disks", b"columns"}


def crc_entry(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value


CRC_TABLE = [crc_entry(value) for value in range(256)]


def crc(data: bytes) -> int:
    value = 0xFFFFFFFF
    for byte in data:
        value = value >> 8 ^ CRC_TABLE[(value ^ byte) & 255]
    return value ^ 0xFFFFFFFF


class Stream:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def raw(self, count: int) -> bytes:
        self.at += count
        return self.data[self.at - count:self.at]

    def byte(self) -> int:
        return self.raw(1)[0]

    def uint(self) -> int:
        first = self.byte()
        return first if first < 251 else int.from_bytes(self.raw(2 << (first - 251)), "little")

    def uints(self, count: int) -> list[int]:
        return [self.uint() for _ in range(count)]

    def blob(self) -> bytes:
        return self.raw(self.uint())

    def many(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.uint())]

    def maybe(self, item: Callable[[], T]) -> T | None:
        return item() if self.byte() else None

    def column(self, count: int) -> list[int]:
        values = [int.from_bytes(self.raw(8), "little")]
        planes = [self.raw(count - 1) for _ in range(self.byte())]
        for index in range(count - 1):
            step = int.from_bytes(bytes(plane[index] for plane in planes), "little")
            values.append((values[-1] + (-(step + 1) // 2 if step & 1 else step // 2)) % (1 << 64))
        return values

    def position(self) -> Position:
        return self.uint(), self.uint(), self.uint()

    def code(self) -> tuple[int, int, int, int, bytes]:
        return self.uint(), self.byte(), self.byte(), self.byte(), self.blob()

    def settings(self) -> None:
        self.code()
        self.many(lambda: (self.uint(), self.maybe(self.uint) if self.uint() == 2 else None, self.blob(), self.uints(4)))
        self.maybe(lambda: self.many(self.uint))
        self.many(lambda: (self.uints(5), self.byte(), self.uint()))
        self.maybe(lambda: self.uints(5))
        self.maybe(lambda: self.uints(4))
        self.raw(2)

    def front(self) -> list[int]:
        """Its disks."""
        disks, _, _, _ = self.many(self.uint), self.position(), self.uint(), self.maybe(self.uint)
        return disks


class Segment:
    def __init__(self, stream: Stream) -> None:
        self.code = stream.code()
        self.id, self.len, self.block, self.columns = stream.uints(4)
        self.disks = stream.many(stream.uint)
        assert stream.uints(2) == [0, 0]
        self.drift = dict(stream.many(lambda: (stream.byte(), stream.blob())))
        assert not stream.many(lambda: stream.uints(2))
        self.salt: bytes | None = None
        self.frames: list[list[int]] = []

    def planes(self, pool: bytes, disks: dict[int, Path]) -> list[bytes]:
        planes = []
        for shard, disk in enumerate(self.disks):
            file = (disks[disk] / f"shards/{self.id >> 8 & 255:02x}/{self.id:016x}.{shard}").read_bytes()
            stamp = crc(pool + struct.pack("<QB", self.id, shard) + self.drift.get(shard, b""))
            blocks = [file[at:at + self.block + 4] for at in range(0, len(file), self.block + 4)]
            for index, block in enumerate(blocks):
                assert block[-4:] == struct.pack("<I", crc(block[:-4]) ^ crc(struct.pack("<II", stamp, index)))
            planes += [b"".join(block[:-4] for block in blocks[at:at + self.columns]) for at in range(0, len(blocks), self.columns)]
        return planes

    def data(self, pool: bytes, disks: dict[int, Path], key: Key | None) -> bytes:
        packed = self.coded(pool, disks)
        for chunk in (file for disk in disks.values() for file in disk.glob(f"cache/{self.id & 255:02x}/{self.id:016x}.*")):
            stamp, first = crc(pool + struct.pack("<QB", self.id, 255)), 256 * int(chunk.suffix[1:])
            starts = range(4096 * first, min(self.len, 4096 * (first + 256)), 4096)
            blocks = {at // 4096: packed[at:at + 4096].ljust(4096, b"\0") for at in starts}
            sums = {index: struct.pack("<I", crc(block) ^ crc(struct.pack("<II", stamp, index))) for index, block in blocks.items()}
            assert chunk.read_bytes() == b"".join(block + sums[index] for index, block in blocks.items())
        if key:
            assert self.salt
            packed = key.open_segment(self.id, self.salt, packed)
        return inflate(packed, self.frames) if self.frames else packed

    def coded(self, pool: bytes, disks: dict[int, Path]) -> bytes:
        if self.code[0] == 10:
            (copy_of_each,) = set(self.planes(pool, disks))
            return copy_of_each[:self.len]
        planes, rows = self.planes(pool, disks), generator(*self.code, self.drift)

        def combine(terms: list[tuple[int, bytes]]) -> bytes:
            total = 0
            for weight, plane in terms:
                total ^= int.from_bytes(plane.translate(bytes(mul(weight, byte) for byte in range(256))), "little")
            return total.to_bytes(len(terms[0][1]), "little")

        # Only a drifted plane is not stored in the clear, and it mixes in planes that are.
        width = len(rows[0])
        data = {row.index(1): plane for row, plane in zip(rows, planes) if sum(row) == 1}
        for index in set(range(width)) - set(data):
            data[index] = combine([(1, planes[index])] + [(rows[index][i], data[i]) for i in range(0, width, 2)])
        for row, plane in zip(rows, planes, strict=True):
            assert combine([(weight, data[i][:self.block]) for i, weight in enumerate(row) if weight]) == plane[:self.block]
        return b"".join(data[index] for index in range(width))[:self.len]


@dataclass
class Inode:
    is_file: bool
    size: int
    entries: dict[bytes, int] = field(default_factory=dict)
    # Offset in the file, length, and segment and offset in it. Later ones lie over earlier ones; segment 0 is a hole.
    extents: list[tuple[int, int, int, int]] = field(default_factory=list)


# Its layer, its inode, and what puts it back.
OldValue = tuple[int, int, Callable[[Inode], None]]


def read_body(stream: Stream) -> tuple[bool, int]:
    """Whether it is a file, and its size."""
    kind = stream.uint()
    return kind == 0, len(stream.blob()) if kind == 2 else 0 if kind == 1 else stream.uint()


def read_old_value(op: int, stream: Stream) -> OldValue:
    layer, ino = stream.uints(2)
    if op == 4:
        is_file, size = False, 0
        if stream.byte():
            stream.uints(12)
            is_file, size = read_body(stream)
            stream.maybe(lambda: stream.many(lambda: (stream.blob(), stream.blob())))
            stream.uints(4)

        def restore(inode: Inode) -> None:
            inode.is_file, inode.size = is_file, size
    elif op == 5:
        offset, is_data = stream.uints(2)
        segment, at, length = stream.uints(3) if is_data else [0, 0, stream.uint()]
        stream.byte()

        def restore(inode: Inode) -> None:
            inode.extents.append((offset, length, segment, at))
    else:
        assert op == 6
        name, child = stream.blob(), stream.maybe(stream.uint)

        def restore(inode: Inode) -> None:
            inode.entries.pop(name, None)
            inode.entries.update({name: child} if child else {})
    return layer, ino, restore


class Tree:
    def __init__(self) -> None:
        self.rules = ""
        self.inodes: dict[int, Inode] = {}
        self.segments: dict[int, Segment | bytearray] = {}
        # Each has all its inodes, which is simpler than keeping layers, and gives the same.
        self.snapshots: dict[int, tuple[bytes, dict[int, Inode]]] = {}
        self.is_replica = False
        self.shown: int | None = None
        self.covers: dict[int, set[int]] = {}
        self.lineages = {0: [[0, 1]]}
        # Of every inode that there has been.
        self.lineage_of: dict[int, int] = {}
        self.datasets: dict[int, str] = {}
        self.replicas: list[str] = []
        self.gaps: set[int] = set()

    def is_covered(self, snapshot: int, ino: int) -> bool:
        eras = self.lineages.get(self.lineage_of.get(ino, 0), [[0, 0]])
        return [dataset for since, dataset in eras if since <= snapshot][-1] in self.covers[snapshot]

    def apply_to_datasets(self, stream: Stream) -> None:
        op, key = stream.uints(2)
        if op in (0, 4):
            _, quota, _ = stream.uints(2), stream.maybe(stream.uint), stream.maybe(lambda: stream.uint() and stream.maybe(stream.byte))
            schedule, replicate = stream.maybe(lambda: stream.many(stream.uint)), stream.maybe(stream.byte)
            self.datasets[key] = f"quota {quota}, schedule {schedule}, replicate {replicate}"
            self.datasets[key] += f", fast {stream.uint()}" if op == 4 else ""
        elif op == 1:
            del self.datasets[key]
        elif op == 2:
            self.lineages[key] = stream.maybe(lambda: stream.many(lambda: stream.uints(2))) or [[0, 0]]
        else:
            self.lineage_of.update(dict.fromkeys(stream.many(stream.uint), key))

    def apply_to_replicas(self, stream: Stream) -> None:
        def record() -> str:
            place, _, _ = stream.blob().decode(), stream.maybe(lambda: stream.raw(16)), stream.maybe(stream.uint)
            _, error = stream.maybe(lambda: stream.uints(2)), stream.maybe(lambda: (stream.uint(), stream.blob()))
            _, left_out, _, _ = stream.maybe(lambda: stream.uints(4)), stream.uint(), stream.maybe(stream.uint), stream.byte()
            return f"{place}, {'failing' if error else 'well'}, {left_out} left out"

        op = stream.uint()
        if op == 0:
            self.replicas = stream.many(record)
        elif op == 1:
            _ = stream.byte(), stream.maybe(lambda: stream.raw(16))
        elif op == 2:
            stream.uints(2)
        else:
            ino, gap = stream.uint(), stream.maybe(lambda: (stream.uints(2), stream.maybe(stream.uint)))
            self.gaps = self.gaps | {ino} if gap else self.gaps - {ino}

    def apply_columns(self, stream: Stream) -> None:
        kind, count, length = stream.uints(3)
        unpacked = Stream(subprocess.run(["zstd", "-dc"], input=stream.blob(), capture_output=True, check=True).stdout)
        for row in zip(*[unpacked.column(count) for _ in range([15, 3, 6, 4][kind] if count else 0)]):
            if kind == 0:
                ino, lineage, _, mode, _, _, value = row[:7]
                self.lineage_of[ino] = lineage
                self.inodes[ino] = Inode(stat.S_ISREG(mode), value)
                unpacked.raw(value * stat.S_ISLNK(mode))
            elif kind == 1:
                unpacked.raw(row[1] + row[2])
            elif kind == 2:
                ino, offset, segment, at, size, _ = row
                self.inodes[ino].extents.append((offset, size, segment, at))
            else:
                self.inodes[row[0]].entries[unpacked.raw(row[3])] = row[1]
        assert unpacked.at == length == len(unpacked.data)

    def seeing(self, layer: int) -> list[dict[int, Inode]]:
        """The snapshots that see a layer."""
        return [inodes for number, (_, inodes) in self.snapshots.items() if number <= layer]

    def apply_to_snapshots(self, stream: Stream, kept: list[OldValue]) -> None:
        op = stream.uint()
        if op in (0, 7):
            number, _, name, _ = stream.uint(), stream.raw(16), stream.blob(), stream.uints(4)
            self.snapshots[number] = name, copy.deepcopy(self.inodes)
            self.covers[number] = set(stream.many(stream.uint)) if op == 7 else {1}
        elif op == 8:
            self.covers[stream.uint()].difference_update(stream.many(stream.uint))
        elif op == 10:
            stream.uint()
            stream.many(stream.uint)
            stream.byte()
        elif op == 11:
            _, self.shown, _ = stream.uint(), stream.maybe(stream.uint), stream.maybe(stream.uint)
        elif op == 1:
            del self.snapshots[stream.uint()]
        elif op in (2, 9):
            portion = stream.uints(3 if op == 2 else 4)[-2]
            _ = stream.blob() if portion == 0 else stream.uint() if portion == 2 else None
        elif op == 3:
            stream.uints(7)
            stream.many(lambda: (stream.raw(16), stream.blob(), stream.many(stream.uint)))
            self.is_replica = stream.uint() == 1
            if self.is_replica:
                stream.maybe(lambda: (stream.raw(16), stream.blob(), stream.uint(), stream.maybe(lambda: stream.uints(3))))
        else:
            kept.append(read_old_value(op, stream))

    def lay_over(self, kept: list[OldValue]) -> None:
        """Applies a checkpoint's old values, the last layer first, so that the first one that a snapshot sees wins."""
        for layer, ino, restore in sorted(kept, key=lambda value: -value[0]):
            for inodes in self.seeing(layer):
                restore(inodes.setdefault(ino, Inode(False, 0)))

    def add_segment(self, stream: Stream, is_formed: bool = False) -> int:
        segment = Segment(stream)
        if is_formed:
            stream.byte()
            segment.salt, segment.frames = stream.maybe(lambda: stream.raw(16)), stream.many(lambda: stream.uints(2))
        elif isinstance(old := self.segments.get(segment.id), Segment):
            segment.salt, segment.frames = old.salt, old.frames
        self.segments[segment.id] = segment
        return segment.id

    def apply(self, stream: Stream, kept: list[OldValue]) -> None:
        op = stream.uint()
        if op == 0:
            stream.settings()
            self.rules = ""
        elif op in (16, 24):
            stream.settings()
            spare_space, domains = stream.byte(), stream.many(lambda: (stream.uint(), stream.blob().decode()))
            self.rules = f"spare space {spare_space}, domains {[name for _, name in domains]}, {len(stream.many(stream.uint))} vacated"
            if op == 24:
                self.rules += f", {stream.byte()} copies for {stream.uint()} s on {len(stream.maybe(stream.front) or [])} disks"
        elif op == 17:
            self.apply_to_snapshots(stream, kept)
        elif op in (1, 3, 8):
            stream.uints(10 if op == 3 else 1)
        elif op == 21:
            self.apply_to_datasets(stream)
        elif op == 23:
            self.apply_to_replicas(stream)
        elif op == 25:
            self.apply_columns(stream)
        elif op in (2, 22):
            lineage, ino = stream.uint() if op == 22 else 0, stream.uints(13)[0]
            self.lineage_of[ino] = lineage
            self.inodes[ino] = Inode(*read_body(stream))
        elif op == 4:
            stream.uints(3)
            stream.byte()
        elif op == 5:
            stream.uint()
            stream.blob()
            stream.maybe(stream.blob)
        elif op == 6:
            directory, name, (ino, _) = stream.uint(), stream.blob(), stream.uints(2)
            self.inodes[directory].entries[name] = ino
        elif op == 7:
            del self.inodes[stream.uint()].entries[stream.blob()]
        elif op == 9:
            inode = self.inodes[stream.uint()]
            inode.size = stream.uint()
            inode.extents.append((inode.size, 1 << 63, 0, 0))
        elif op == 10:
            (ino, offset, segment, at, length), _ = stream.uints(5), stream.byte()
            self.inodes[ino].extents.append((offset, length, segment, at))
            self.inodes[ino].size = max(self.inodes[ino].size, offset + length)
        elif op == 11:
            ino, offset, length = stream.uints(3)
            self.inodes[ino].extents.append((offset, length, 0, 0))
        elif op == 12:
            staged, at = self.segments.setdefault(stream.uint(), bytearray()), stream.uint()
            assert isinstance(staged, bytearray)
            staged += bytes(at - len(staged)) + stream.blob()
        elif op in (13, 14):
            self.add_segment(stream)
        elif op == 19:
            _ = stream.uint() and stream.maybe(stream.byte)
        elif op == 20:
            stream.maybe(stream.uint)
            stream.many(lambda: stream.raw(16))
        else:
            assert op in (15, 18)
            target = self.add_segment(stream, op == 18)
            for source, start, length, to in stream.many(lambda: stream.uints(4)):
                for inode in (inode for inodes in [self.inodes, *self.seeing(1 << 32)] for inode in inodes.values()):
                    inode.extents = [part for extent in inode.extents for part in moved(extent, source, start, length, target, to)]


def moved(extent: tuple[int, int, int, int], source: int, start: int, count: int, target: int, to: int) -> list[tuple[int, int, int, int]]:
    offset, length, segment, at = extent
    low, high = max(at, start), min(at + length, start + count)
    if segment != source or low >= high:
        return [extent]
    cuts = [(at, low, segment, at), (low, high, target, to + low - start), (high, at + length, segment, high)]
    return [(offset + first - at, last - first, home, place) for first, last, home, place in cuts if first < last]


def unframe(data: bytes, magic: bytes, salt: int) -> Stream | None:
    if not data.startswith(magic):
        return None
    checksum, length = struct.unpack("<II", data[8:16])
    assert crc(data[12:16 + length]) ^ salt == checksum
    return Stream(data[16:16 + length])


def read_log(pool: bytes, disk: Path, key: Key | None) -> list[list[Stream]]:
    """The ops of the newest commit's checkpoint, and of each commit since."""
    parts: dict[Position, dict[int, Stream]] = {}
    records: dict[Position, tuple[Position, Stream]] = {}
    for file in (disk / "meta").iterdir():
        data, (kind, *numbers) = file.read_bytes(), file.stem.split("-")
        for offset in range(0, len(data) if kind == "journal" else 1, 4096):
            salt = crc(pool + f"meta/{file.name}".encode() + struct.pack("<Q", offset))
            if kind == "checkpoint" and (part := unframe(data, b"regenfsC", salt)):
                last = part.raw(1)
                part = Stream(key.open_frame(f"meta/{file.name}", 0, part.data[1:], last)) if key else part
                number, nonce, sequence = (int(text, 16) for text in numbers)
                parts.setdefault((number, nonce, sequence), {})[int(file.suffix[1:])] = part
            elif record := unframe(data[offset:], b"regenfsJ", salt):
                record = Stream(key.open_frame(f"meta/{file.name}", offset, record.data, b"")) if key else record
                position, previous, _ = record.position(), record.position(), record.byte()
                records[position] = previous, record
    at, later = max([*parts, *records]), []
    while at not in parts:
        at, record = records[at]
        later.append(record)
    return [[part for _, part in sorted(parts[at].items())], later[::-1]]


def print_events(pool: bytes, disk: Path, key: Key | None) -> None:
    frame = unframe((disk / "meta/events").read_bytes(), b"regenfsC", crc(pool + b"meta/events" + bytes(8)))
    assert frame and frame.raw(1) == b"\1"
    padded = key.open_frame("meta/events", 0, frame.data[1:], b"\1") if key else frame.data[1:]
    # It complains of the zeros, after it has given all.
    unpacked = subprocess.run(["zstd", "-dc"], input=padded, capture_output=True, check=False).stdout
    for event in json.JSONDecoder().raw_decode(unpacked.decode())[0]["events"]:
        print(f"{event['disk']}: " * bool(event["disk"]) + event["text"], flush=True)


def skip_history(label: Stream) -> None:
    """From `promised` to `members`."""
    label.uint()
    label.many(lambda: (label.uints(5), label.byte(), label.uint()))
    label.many(lambda: (label.uint(), label.blob()))


def print_note(label: Stream, own_id: int) -> None:
    """What a label notes about its own disk."""
    assert label.uint() > 0
    for disk, offline, link in label.many(lambda: (label.uint(), label.byte(), label.maybe(label.blob))):
        if disk == own_id and offline:
            print("note: offline", flush=True)
        if disk == own_id and link:
            print("note: link", link.decode(), flush=True)


def read_key(label: Stream, pool: bytes) -> Key:
    cipher, _, _ = label.uints(3)
    slots = label.many(lambda: Slot(label.uints(3)[1], label.uints(3), label.raw(16), label.raw(48)))
    key = Key(pool, cipher, slots[0], Path(os.environ["REGENFS_KEY_FILE"]).read_bytes().rstrip(b"\n"))
    label.raw(32)
    key.check_label(label.data)
    return key


def print_files(
    inodes: dict[int, Inode], open_folders: list[tuple[bytes, int]], load: Callable[[int], bytes], has: Callable[[int], bool]
) -> None:
    files = []
    for path, ino in (entry for entry in open_folders if has(entry[1])):
        inode = inodes[ino]
        open_folders += [(path + b"/" + name, child) for name, child in inode.entries.items()]
        # The latest first, since the segment of an extent that others cover may be gone.
        content, is_open = bytearray(inode.size), bytearray(b"\x01" * inode.size)
        for offset, length, home, at in reversed(inode.extents):
            end = min(offset + length, inode.size)
            while offset < end and (start := is_open.find(1, offset, end)) >= 0:
                stop = end if (closed := is_open.find(0, start, end)) < 0 else closed
                content[start:stop] = load(home)[at + start - offset:at + stop - offset] if home else bytes(stop - start)
                is_open[start:stop] = bytes(stop - start)
        files += [(path, hashlib.sha256(content).hexdigest())] if inode.is_file else []
    sys.stdout.buffer.write(b"".join(digest.encode() + b"  " + path + b"\n" for path, digest in sorted(files)))


def main() -> None:
    disks, pool, tree, key = {}, b"", Tree(), None
    fast: list[Path] = []
    for disk in map(Path, sys.argv[1:]):
        label = unframe((disk / "label").read_bytes(), b"regenfsL", 0)
        assert label and label.uint() == 1
        required, optional = set(label.many(label.blob)), label.many(label.blob)
        assert required <= {b"less", b"placement-rules", b"snapshots", b"compression", b"encryption", b"safeguards"} | LATER_FEATURES
        pool = label.raw(16)
        own_id = label.uint()
        disks[own_id] = disk
        skip_history(label)
        has_events = b"events" in optional
        if b"disk-notes" in optional:
            print_note(label, own_id)
        if b"fast-disks" in required:
            fast += [disk] * (own_id in label.many(label.uint))
            if label.byte():
                label.uints(2)
                label.front()
        if b"encryption" in required:
            key = read_key(label, pool)
        assert label.at == len(label.data)
    for pieces in read_log(pool, fast[0] if fast else Path(sys.argv[1]), key):
        kept: list[OldValue] = []
        for ops in pieces:
            while ops.at < len(ops.data):
                tree.apply(ops, kept)
        tree.lay_over(kept)

    if has_events and os.environ.get("EVENTS"):
        print_events(pool, Path(sys.argv[1]), key)

    if tree.rules:
        print("rules:", tree.rules, flush=True)

    for _, settings in sorted(tree.datasets.items()):
        print("dataset:", settings, flush=True)

    for replica in tree.replicas:
        print("replica:", replica, flush=True)

    if tree.gaps:
        print("gaps:", len(tree.gaps), flush=True)

    @functools.cache
    def load(home: int) -> bytes:
        segment = tree.segments[home]
        return segment.data(pool, disks, key) if isinstance(segment, Segment) else bytes(segment)

    shown = tree.snapshots[tree.shown or max(tree.snapshots)][1] if tree.is_replica else tree.inodes
    print_files(shown, [(b".", shown[1].entries[b"frozen"])], load, lambda _: True)
    for number, (name, inodes) in sorted(tree.snapshots.items(), key=lambda snapshot: snapshot[1][0]):
        if 1 in tree.covers[number]:
            tops = [(b"./" + name + b"/" + top, ino) for top, ino in inodes[1].entries.items() if top != b"frozen"]
            print_files(inodes, tops, load, functools.partial(tree.is_covered, number))


if __name__ == "__main__":
    main()

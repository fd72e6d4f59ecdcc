"""A reader of format 1, written from docs/format.md, to show that the page is exact.

Given all disks of an undamaged pool, it checks every block's checksum and the
first column of every segment's parity, and prints the SHA-256 of each file.
"""

import hashlib
import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from coefficients import generator, mul

T = TypeVar("T")
Position = tuple[int, int, int]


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


class Segment:
    def __init__(self, stream: Stream) -> None:
        self.code = stream.code()
        self.id, self.len, self.block, self.columns = stream.uints(4)
        self.disks = stream.many(stream.uint)
        assert stream.uints(2) == [0, 0]
        self.drift = dict(stream.many(lambda: (stream.byte(), stream.blob())))
        assert not stream.many(lambda: stream.uints(2))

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

    def data(self, pool: bytes, disks: dict[int, Path]) -> bytes:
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


class Tree:
    def __init__(self) -> None:
        self.rules = ""
        self.inodes: dict[int, Inode] = {}
        self.segments: dict[int, Segment | bytearray] = {}

    def add_segment(self, stream: Stream) -> int:
        segment = Segment(stream)
        self.segments[segment.id] = segment
        return segment.id

    def apply(self, stream: Stream) -> None:
        op = stream.uint()
        if op == 0:
            stream.settings()
            self.rules = ""
        elif op == 16:
            stream.settings()
            spare_space, domains = stream.byte(), stream.many(lambda: (stream.uint(), stream.blob().decode()))
            self.rules = f"spare space {spare_space}, domains {[name for _, name in domains]}, {len(stream.many(stream.uint))} vacated"
        elif op in (1, 3, 8):
            stream.uints(10 if op == 3 else 1)
        elif op == 2:
            ino, kind = stream.uints(13)[0], stream.uint()
            size = len(stream.blob()) if kind == 2 else 0 if kind == 1 else stream.uint()
            self.inodes[ino] = Inode(kind == 0, size)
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
        else:
            assert op == 15
            target = self.add_segment(stream)
            for source, start, length, to in stream.many(lambda: stream.uints(4)):
                for inode in self.inodes.values():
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


def read_log(pool: bytes, disk: Path) -> list[Stream]:
    """The ops of the newest commit's checkpoint, and of each commit since."""
    parts: dict[Position, dict[int, Stream]] = {}
    records: dict[Position, tuple[Position, Stream]] = {}
    for file in (disk / "meta").iterdir():
        data, (kind, *numbers) = file.read_bytes(), file.stem.split("-")
        for offset in range(0, len(data) if kind == "journal" else 1, 4096):
            salt = crc(pool + f"meta/{file.name}".encode() + struct.pack("<Q", offset))
            if kind == "checkpoint" and (part := unframe(data, b"regenfsC", salt)):
                part.byte()
                number, nonce, sequence = (int(text, 16) for text in numbers)
                parts.setdefault((number, nonce, sequence), {})[int(file.suffix[1:])] = part
            elif record := unframe(data[offset:], b"regenfsJ", salt):
                position, previous, _ = record.position(), record.position(), record.byte()
                records[position] = previous, record
    at, later = max([*parts, *records]), []
    while at not in parts:
        at, record = records[at]
        later.append(record)
    return [part for _, part in sorted(parts[at].items())] + later[::-1]


def print_note(label: Stream, own_id: int) -> None:
    """What the rest of a label, from `promised` on, notes about its own disk."""
    label.uint()
    label.many(lambda: (label.uints(5), label.byte(), label.uint()))
    label.many(lambda: (label.uint(), label.blob()))
    assert label.uint() > 0
    for disk, offline, link in label.many(lambda: (label.uint(), label.byte(), label.maybe(label.blob))):
        if disk == own_id and offline:
            print("note: offline", flush=True)
        if disk == own_id and link:
            print("note: link", link.decode(), flush=True)
    assert label.at == len(label.data)


def main() -> None:
    disks, pool, tree = {}, b"", Tree()
    for disk in map(Path, sys.argv[1:]):
        label = unframe((disk / "label").read_bytes(), b"regenfsL", 0)
        assert label and label.uint() == 1 and set(label.many(label.blob)) <= {b"less", b"placement-rules"}
        optional = label.many(label.blob)
        pool = label.raw(16)
        own_id = label.uint()
        disks[own_id] = disk
        if b"disk-notes" in optional:
            print_note(label, own_id)
    for ops in read_log(pool, Path(sys.argv[1])):
        while ops.at < len(ops.data):
            tree.apply(ops)

    if tree.rules:
        print("rules:", tree.rules, flush=True)
    loaded: dict[int, bytes] = {}
    files, open_folders = [], [(b".", tree.inodes[1].entries[b"frozen"])]
    for path, ino in open_folders:
        inode = tree.inodes[ino]
        open_folders += [(path + b"/" + name, child) for name, child in inode.entries.items()]
        content = bytearray(inode.size)
        for offset, length, home, at in inode.extents:
            length = max(0, min(length, inode.size - offset))
            if home and home not in loaded:
                segment = tree.segments[home]
                loaded[home] = segment.data(pool, disks) if isinstance(segment, Segment) else bytes(segment)
            content[offset:offset + length] = loaded[home][at:at + length] if home else bytes(length)
        files += [(path, hashlib.sha256(content).hexdigest())] if inode.is_file else []
    sys.stdout.buffer.write(b"".join(digest.encode() + b"  " + path + b"\n" for path, digest in sorted(files)))


if __name__ == "__main__":
    main()

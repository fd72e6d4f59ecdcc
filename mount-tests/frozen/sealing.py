"""The features `encryption` and `compression`, for the reader."""

import hmac
import importlib
import struct
import subprocess
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

# Not every version of it has types.
argon2 = importlib.import_module("argon2.low_level")


@dataclass
class Slot:
    kind: int
    costs: list[int]
    salt: bytes
    wrapped: bytes


class Key:
    def __init__(self, pool: bytes, cipher: int, slot: Slot, secret: bytes) -> None:
        memory, passes, lanes = slot.costs
        wrapping = argon2.hash_secret_raw(secret, slot.salt, passes, memory, lanes, 32, argon2.Type.ID)
        self.master = ChaCha20Poly1305(wrapping).decrypt(bytes(12), slot.wrapped, pool + bytes([cipher]))
        self.pool, self.cipher = pool, cipher

    def derive(self, salt: bytes, info: bytes) -> bytes:
        """HKDF-SHA256, for 32 bytes."""
        return hmac.digest(hmac.digest(salt, self.master, "sha256"), info + b"\x01", "sha256")

    def check_label(self, payload: bytes) -> None:
        assert hmac.digest(self.derive(b"", b"regenfs label" + self.pool), payload[:-32], "sha256") == payload[-32:]

    def open(self, key: bytes, unit: int, sealed: bytes, clear: bytes) -> bytes:
        cipher: ChaCha20Poly1305 | AESGCM = ChaCha20Poly1305(key) if self.cipher else AESGCM(key)
        return cipher.decrypt(struct.pack("<QI", unit, 0), sealed, clear)

    def open_frame(self, name: str, offset: int, stored: bytes, clear: bytes) -> bytes:
        key = self.derive(stored[:16], b"regenfs log" + self.pool + struct.pack("<Q", offset) + name.encode())
        return self.open(key, 0, stored[16:], clear)

    def open_segment(self, number: int, salt: bytes, coded: bytes) -> bytes:
        key = self.derive(salt, b"regenfs segment" + self.pool + struct.pack("<Q", number))
        return b"".join(self.open(key, at // 4096, coded[at:at + 4096], b"") for at in range(0, len(coded), 4096))


def inflate(packed: bytes, frames: list[list[int]]) -> bytes:
    data, at = b"", 0
    for length, stored in frames:
        frame, at = packed[at:at + stored], at + stored
        if 0 < stored < length:
            frame = subprocess.run(["zstd", "-d"], input=frame, stdout=subprocess.PIPE, check=True).stdout
        data += frame or bytes(length)
        assert len(frame) in (0, length)
    assert at == len(packed)
    return data

"""Relays on loopback that are a home's link: slow, far, and to a provider now and then refused."""

import asyncio
import random
import re
import threading
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

MBIT = 125_000
PIECE = 32 << 10
REFUSAL_BODY = b"<Error><Code>SlowDown</Code></Error>"
REFUSAL = b"HTTP/1.1 503 Slow Down\r\nContent-Length: %d\r\n\r\n%b" % (len(REFUSAL_BODY), REFUSAL_BODY)

Ends = tuple[asyncio.StreamReader, asyncio.StreamWriter]
Direction = Coroutine[None, None, None]


@dataclass
class Pipe:
    """One direction, which all connections share."""

    bytes_per_second: float = 1e12
    free_at: float = 0.0
    carried: int = 0

    async def carry(self, size: int) -> None:
        self.carried += size
        # A sleep ends late, which must not cost the link its time.
        self.free_at = max(self.free_at, time.monotonic() - 0.005) + size / self.bytes_per_second
        await asyncio.sleep(self.free_at - time.monotonic())


@dataclass
class Wire:
    """To the server at port `target`. It has no limits until it is shaped."""

    target: int
    port: int = 0
    up: Pipe = field(default_factory=Pipe)
    down: Pipe = field(default_factory=Pipe)
    round_trip: float = 0.0

    def shape(self, up: int, down: int) -> None:
        """Gives it these rates in Mbit/s, and a round trip of 100 ms."""
        self.up.bytes_per_second, self.down.bytes_per_second = up * MBIT, down * MBIT
        self.round_trip = 0.1

    async def pass_bytes(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, pipe: Pipe) -> None:
        while piece := await source.read(PIECE):
            await pipe.carry(len(piece))
            asyncio.get_running_loop().call_later(self.round_trip / 2, sink.write, piece)
        await asyncio.sleep(self.round_trip)

    def directions(self, near: Ends, far: Ends) -> list[Direction]:
        return [self.pass_bytes(near[0], far[1], self.up), self.pass_bytes(far[0], near[1], self.down)]

    async def connect(self, client: asyncio.StreamReader, back: asyncio.StreamWriter) -> None:
        # The handshakes.
        await asyncio.sleep(2 * self.round_trip)
        far = await asyncio.open_connection("127.0.0.1", self.target)
        tasks = [asyncio.create_task(direction) for direction in self.directions((client, back), far)]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
            with suppress(asyncio.CancelledError, EOFError, ConnectionError):
                await task
        far[1].close()
        back.close()


@dataclass
class Link(Wire):
    """One that carries HTTP."""

    refused_share: float = 0.0
    chance: random.Random = field(default_factory=lambda: random.Random(1))

    def shape(self, up: int, down: int) -> None:
        """It also answers one request in a hundred with 503."""
        super().shape(up, down)
        self.refused_share = 0.01

    def directions(self, near: Ends, far: Ends) -> list[Direction]:
        return [self.pass_requests(near[0], far[1], near[1]), self.pass_replies(far[0], near[1])]

    async def pass_requests(self, client: asyncio.StreamReader, server: asyncio.StreamWriter, back: asyncio.StreamWriter) -> None:
        """A refused request crosses the link whole, and has no effect."""
        while True:
            piece = await client.readuntil(b"\r\n\r\n")
            length = re.search(rb"(?i)content-length: (\d+)", piece)
            left = int(length[1]) if length else 0
            refused = self.chance.random() < self.refused_share
            while piece:
                await self.up.carry(len(piece))
                if not left:
                    await asyncio.sleep(self.round_trip)
                if not refused:
                    server.write(piece)
                    await server.drain()
                piece = await client.readexactly(min(left, PIECE))
                left -= len(piece)
            if refused:
                back.write(REFUSAL)

    async def pass_replies(self, server: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        while piece := await server.read(PIECE):
            await self.down.carry(len(piece))
            client.write(piece)
            await client.drain()


Relay = TypeVar("Relay", bound=Wire)


@contextmanager
def serving(link: Relay) -> Iterator[Relay]:
    loop = asyncio.new_event_loop()
    listener = loop.run_until_complete(asyncio.start_server(link.connect, "127.0.0.1", 0, backlog=512))
    link.port = listener.sockets[0].getsockname()[1]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield link
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        listener.close()
        if connections := asyncio.all_tasks(loop):
            loop.run_until_complete(asyncio.wait(connections, timeout=5))
        loop.close()

"""A relay on loopback that is a home's link to a provider: slow, far, and now and then refused."""

import asyncio
import random
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

MBIT = 125_000
PIECE = 32 << 10
REFUSAL_BODY = b"<Error><Code>SlowDown</Code></Error>"
REFUSAL = b"HTTP/1.1 503 Slow Down\r\nContent-Length: %d\r\n\r\n%b" % (len(REFUSAL_BODY), REFUSAL_BODY)


@dataclass
class Pipe:
    """One direction, which all connections share."""

    bytes_per_second: float = 1e12
    free_at: float = 0.0

    async def carry(self, size: int) -> None:
        # A sleep ends late, which must not cost the link its time.
        self.free_at = max(self.free_at, time.monotonic() - 0.005) + size / self.bytes_per_second
        await asyncio.sleep(self.free_at - time.monotonic())


@dataclass
class Link:
    target: int
    port: int = 0
    up: Pipe = field(default_factory=Pipe)
    down: Pipe = field(default_factory=Pipe)
    round_trip: float = 0.0
    refused_share: float = 0.0
    chance: random.Random = field(default_factory=lambda: random.Random(1))

    def shape(self, up: int, down: int) -> None:
        """Gives it these rates in Mbit/s, a round trip of 100 ms, and a 503 for one request in a hundred."""
        self.up.bytes_per_second, self.down.bytes_per_second = up * MBIT, down * MBIT
        self.round_trip, self.refused_share = 0.1, 0.01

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

    async def connect(self, client: asyncio.StreamReader, back: asyncio.StreamWriter) -> None:
        # The handshakes of TCP and TLS.
        await asyncio.sleep(2 * self.round_trip)
        replies, server = await asyncio.open_connection("127.0.0.1", self.target)
        tasks = [asyncio.create_task(self.pass_requests(client, server, back)), asyncio.create_task(self.pass_replies(replies, back))]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
            with suppress(asyncio.CancelledError, EOFError, ConnectionError):
                await task
        server.close()
        back.close()


@contextmanager
def before(target: int) -> Iterator[Link]:
    """A link to the server at port `target`, with no limits yet."""
    link, loop = Link(target), asyncio.new_event_loop()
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

"""Stands in for ssh over a home's link: 20 Mbit/s up, 100 down, a round trip of 100 ms, and six of those to log in."""

import os
import queue
import subprocess
import sys
import threading
import time

from link import MBIT

ROUND_TRIP = 0.1
PIECE = 16 << 10
# About what ssh lets be on its way.
WINDOW = 2 << 20


def carry(source: int, target: int, bytes_per_second: float) -> None:
    underway: queue.Queue[tuple[float, bytes]] = queue.Queue(WINDOW // PIECE)

    def take() -> None:
        free_at, piece = 0.0, b"."
        while piece:
            piece = os.read(source, PIECE)
            free_at = max(free_at, time.monotonic()) + len(piece) / bytes_per_second
            underway.put((free_at + ROUND_TRIP / 2, piece))

    threading.Thread(target=take, daemon=True).start()
    with open(target, "wb") as output:
        while True:
            due, piece = underway.get()
            time.sleep(max(0, due - time.monotonic()))
            if not piece:
                return
            output.write(piece)
            output.flush()


def main() -> None:
    time.sleep(6 * ROUND_TRIP)
    (far_input, up), (down, far_output) = os.pipe(), os.pipe()
    far = subprocess.Popen(["sh", "-c", " ".join(sys.argv[2:])], stdin=far_input, stdout=far_output)
    os.close(far_input)
    os.close(far_output)
    threading.Thread(target=carry, args=(0, up, 20 * MBIT), daemon=True).start()
    carry(down, 1, 100 * MBIT)
    os._exit(far.wait())


if __name__ == "__main__":
    main()

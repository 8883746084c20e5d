"""Stands in for ssh: runs a command here, behind a link that is slow and that counts its bytes.

    rsh.py COUNT_FILE MBIT ROUND_TRIP_MS HOST COMMAND...

With 0 Mbit/s it is as fast as it can be.
"""

import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

# What ssh lets be on the way.
WINDOW = 2 << 20
PIECE = 1 << 16


class Lane:
    """One direction."""

    def __init__(self, source: int, target: int, rate: float, delay: float) -> None:
        self.source, self.target, self.rate, self.delay = source, target, rate, delay
        self.carried = 0
        self.under_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
        self.delivered = 0
        self.progress = threading.Condition()
        threading.Thread(target=self.take, daemon=True).start()
        self.delivering = threading.Thread(target=self.deliver, daemon=True)
        self.delivering.start()

    def take(self) -> None:
        free_from = 0.0
        while data := os.read(self.source, PIECE):
            self.carried += len(data)
            free_from = max(free_from, time.monotonic()) + (len(data) / self.rate if self.rate else 0)
            self.under_way.put((free_from + self.delay, data))
            with self.progress:
                self.progress.wait_for(lambda: self.carried - self.delivered < WINDOW)
        self.under_way.put((free_from + self.delay, b""))

    def deliver(self) -> None:
        with open(self.target, "wb", buffering=0) as target:
            while True:
                due, data = self.under_way.get()
                time.sleep(max(0, due - time.monotonic()))
                try:
                    rest = memoryview(data)
                    while rest:
                        rest = rest[target.write(rest) :]
                except BrokenPipeError:
                    return
                if not data:
                    return
                with self.progress:
                    self.delivered += len(data)
                    self.progress.notify()


def main() -> None:
    count, mbit, round_trip, _host, *command = sys.argv[1:]
    rate, delay = float(mbit) * 1e6 / 8, float(round_trip) / 2000
    (far_input, to_far), (from_far, far_output) = os.pipe(), os.pipe()
    # rsync may have made them non-blocking.
    os.set_blocking(0, True)
    os.set_blocking(1, True)
    with subprocess.Popen(command, stdin=far_input, stdout=far_output) as far:
        os.close(far_input)
        os.close(far_output)
        there, back = Lane(0, to_far, rate, delay), Lane(from_far, os.dup(1), rate, delay)
        back.delivering.join()
    Path(count).write_text(str(there.carried + back.carried))
    sys.exit(far.returncode)


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""A slow and faulty link between two ports on loopback, to put in front of an S3 server.

Each direction has its own speed, which all connections share. When it is ended, it prints what it has carried.
"""

import argparse
import asyncio
import collections
import contextlib
import random
import re
import signal
import socket
import time

HOST = "127.0.0.1"
REQUEST = re.compile(rb"(GET|PUT|DELETE) /\S* HTTP/1\.1\r\n")
BUSY = b"<Error><Code>SlowDown</Code></Error>"


class Lane:
    """One direction of the link."""

    def __init__(self, mbit: float, delay: float) -> None:
        self.rate = mbit * 1e6 / 8
        self.delay = delay
        self.free_from = 0.0
        self.carried = 0

    async def take(self, source: asyncio.StreamReader) -> bytes:
        """Reads some bytes, and waits for as long as they occupy the lane."""
        data = await source.read(max(4096, int(self.rate / 50)) if self.rate else 1 << 20)
        self.carried += len(data)
        if self.rate:
            # A sleep that ends a little late does not slow the lane down.
            self.free_from = max(self.free_from, time.monotonic() - 0.02) + len(data) / self.rate
            await asyncio.sleep(self.free_from - time.monotonic())
        return data

    async def deliver(self, queue: asyncio.Queue[tuple[float, bytes]], sink: asyncio.StreamWriter) -> None:
        """Passes on what was taken, each piece after the lane's delay, until the empty one."""
        while True:
            taken_at, data = await queue.get()
            await asyncio.sleep(taken_at + self.delay - time.monotonic())
            if not data:
                return
            sink.write(data)
            await sink.drain()


class Link:
    def __init__(self, options: argparse.Namespace) -> None:
        self.server_port: int = options.server_port
        self.faults: float = options.faults
        self.up = Lane(options.up, options.ms / 2000)
        self.down = Lane(options.down, options.ms / 2000)
        self.dice = random.Random(1)
        self.counts: collections.Counter[str] = collections.Counter()

    async def carry(self, lane: Lane, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> str | None:
        """Runs until the source ends, or a request meets a fault. Then it names the fault."""
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(64)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(lane.deliver(queue, sink))
            fault = None
            while (data := await lane.take(source)) and not (lane is self.up and (fault := self.fault_of(data))):
                await queue.put((time.monotonic(), data))
            await queue.put((time.monotonic(), b""))
        return fault

    def fault_of(self, data: bytes) -> str | None:
        request = REQUEST.match(data)
        if not request:
            return None
        self.counts["LIST" if b"list-type" in request[0] else request[1].decode()] += 1
        if self.dice.random() >= self.faults:
            return None
        fault = self.dice.choice(["stalled", "reset", "refused"])
        self.counts[fault] += 1
        return fault

    async def serve(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with contextlib.closing(to_client), contextlib.suppress(OSError, asyncio.CancelledError):
            from_server, to_server = await asyncio.open_connection(HOST, self.server_port)
            with contextlib.closing(to_server):
                requests = asyncio.create_task(self.carry(self.up, from_client, to_server))
                answers = asyncio.create_task(self.carry(self.down, from_server, to_client))
                await asyncio.wait([requests, answers], return_when=asyncio.FIRST_COMPLETED)
                requests.cancel()
                answers.cancel()
                fault, _ = await asyncio.gather(requests, answers, return_exceptions=True)
            if fault == "refused":
                to_client.write(b"HTTP/1.1 503 Busy\r\nContent-Length: %d\r\n\r\n%s" % (len(BUSY), BUSY))
            while fault == "stalled" and await self.up.take(from_client):
                pass

    def summary(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in sorted(self.counts.items()))
        return f"{self.up.carried / 1e6:.1f} MB up, {self.down.carried / 1e6:.1f} MB down; {counts}"


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("server_port", type=int)
    parser.add_argument("--ms", type=float, default=40, help="the time of a round trip")
    parser.add_argument("--up", type=float, default=0, metavar="MBIT", help="no limit by default")
    parser.add_argument("--down", type=float, default=0, metavar="MBIT", help="no limit by default")
    parser.add_argument("--faults", type=float, default=0, help="the share of requests to stall, reset or refuse")
    options = parser.parse_args()

    link, ended = Link(options), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, ended.set)
    listener = socket.create_server((HOST, options.port))
    # As in a modem: what has not crossed the link yet stays with the sender.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, max(1 << 16, int(link.up.rate / 50) or 1 << 20))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    await asyncio.start_server(link.serve, sock=listener, limit=1 << 18 if options.up == 0 else 1 << 16)
    await ended.wait()
    print(link.summary())


if __name__ == "__main__":
    asyncio.run(main())

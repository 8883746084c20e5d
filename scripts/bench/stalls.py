"""How long one caller waits beside another's long work."""

import ctypes
import mmap
import os
import random
import statistics
import subprocess
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import AS_WRITTEN, GIB, MB, MIB, Oncefs, Setup, Table, fio, seconds
from limits import AT_FDCWD, AT_STATX_FORCE_SYNC, STATX_BASIC_STATS
from trees import Tree

PAGE = 4096
PROBE_BYTES = 16 * MIB


def beside(folder: Path, action: Callable[[], object]) -> dict[str, float | str]:
    """Each kind of call has a thread of its own, so that one that waits hides no other."""
    statx, path, finished = ctypes.CDLL(None).statx, folder / "probe", threading.Event()
    answer, page = ctypes.create_string_buffer(256), mmap.mmap(-1, PAGE)
    file, log = (
        os.open(path, os.O_RDONLY | os.O_DIRECT),
        os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND),
    )
    calls: dict[str, Callable[[], object]] = {
        "stat": lambda: statx(AT_FDCWD, bytes(path), AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, answer),
        "read": lambda: os.preadv(file, [page], PAGE * random.randrange(PROBE_BYTES // PAGE)),
        "write": lambda: os.write(log, os.urandom(100)),
    }
    delays: dict[str, list[float]] = {name: [] for name in calls}

    def probe(name: str) -> None:
        while not finished.wait(0.005):
            delays[name].append(1000 * seconds(calls[name]))

    threads = [threading.Thread(target=probe, args=[name]) for name in calls]
    for thread in threads:
        thread.start()
    try:
        row: dict[str, float | str] = {"seconds": seconds(action)}
    finally:
        finished.set()
        for thread in threads:
            thread.join()
        os.close(file)
        os.close(log)
    for name, times in delays.items():
        row[f"{name} p99, ms"] = sorted(times)[len(times) * 99 // 100] if times else ""
    row["longest, ms"] = max(time for times in delays.values() for time in [0, *times])
    return row


def stalls(setup: Setup) -> Table:
    tree, table = Tree(setup.scaled(1_000_000)), {}
    with Oncefs(setup, mount=AS_WRITTEN) as fs, Oncefs(setup) as other:
        top, command = fs.top, fs.command

        def measure(name: str, *words: str | Path) -> None:
            table[name] = beside(top, partial(command, *words))

        def erased(*words: str | Path) -> None:
            command(*words)
            command("du", top / "probe")

        with fs.mounted():
            fio(top / "probe", PROBE_BYTES, "--rw=write", "--bs=1m")
            fio(top / "large", setup.scaled(8 * GIB, MIB), "--rw=write", "--bs=1m")
            tree.make(fs)
            measure("clone", "clone", top / "tree", top / "copy")
            command("snapshot", "create", top, "first")
            tree.change(fs, tree.files // 50, seed=0)
            measure("rollback of a fiftieth of the files", "snapshot", "rollback", top / "tree", "first")
            measure("purge", "snapshot", "purge", "--yes", top / "copy")
            table["deleting a snapshot"] = beside(top, partial(erased, "snapshot", "delete", top, "first"))
            measure("gc", "gc", top)
            measure("check", "check", top)
            measure("sending", "replicate", top, other.data / "copy")
            measure("receiving", "replicate", other.data / "copy", top / "back")
        (fs.data / "index.db").unlink()
        with fs.mounted():
            table["rebuilding the index"] = beside(top, partial(time.sleep, 10))
    return table


def synced_writes(path: Path, goes_on: Callable[[int], bool]) -> float:
    """The mean time of a write of 4 KiB with `fsync`, in milliseconds."""
    file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    times: list[float] = []
    while goes_on(len(times)):
        began = time.perf_counter()
        os.write(file, os.urandom(PAGE))
        os.fsync(file)
        times.append(1000 * (time.perf_counter() - began))
    os.close(file)
    return statistics.mean(times)


def fsync(setup: Setup) -> Table:
    """Each copy goes to a new store, so that nothing of it is a duplicate."""
    large = setup.large_files()[0]

    def copy(has_neighbour: bool) -> tuple[float, float]:
        with Oncefs(setup, mount=AS_WRITTEN) as fs, fs.mounted():
            wait, began = 0.0, time.perf_counter()
            with subprocess.Popen(["cp", large, fs.top]) as copying:
                if has_neighbour:
                    wait = synced_writes(fs.top / "log", lambda _: copying.poll() is None)
            speed = large.stat().st_size / MB / (time.perf_counter() - began)
            return speed, wait or synced_writes(fs.top / "log", lambda count: count < 1000)

    turns = [(copy(False), copy(True)) for _ in range(3)]
    table: Table = {}
    for place, name in enumerate(["cp, MB/s", "4 KiB with fsync, ms"]):
        alone, together = (statistics.median(turn[side][place] for turn in turns) for side in (0, 1))
        table[name] = {"alone": alone, "together": together, "ratio": together / alone}
    return table

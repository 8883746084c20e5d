"""Whether speed, savings and a night's work stay the same in a store that is far larger than its memory."""

import os
import random
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from harness import GIB, MB, MIB, Failure, Oncefs, Setup, Table, run, seconds
from history import until_quiet
from trees import Tree

MODEL = {"init": ("--chunker=fastcdc:avg=128",), "mount": ("--memory=128m",)}
TURNS = 5
# Until then, pruning finds nothing to delete.
KEPT_SNAPSHOTS = 2
PATCH = 32 * 1024

Figures = dict[str, float]


class Contents:
    """What a store is filled with, oldest first: small files, and large ones of bytes that never repeat."""

    def __init__(self, small_files: int, small_size: int, large_size: int) -> None:
        self.small_files, self.small_size, self.large_size = small_files, small_size, large_size

    def small(self, number: int) -> bytes:
        chance = random.Random(f"small {number}")
        return chance.randbytes(chance.randrange(self.small_size // 20, self.small_size))

    def large(self, number: int) -> bytes:
        return random.Random(f"large {number}").randbytes(self.large_size)

    def write_small(self, folder: Path, order: list[int]) -> int:
        folder.mkdir()
        return sum((folder / str(number)).write_bytes(self.small(number)) for number in order)

    def fill(self, fs: Oncefs, figure: str, goal: int) -> None:
        """Goes on from what a kept store has already, until that figure of `stats` reaches `goal`."""
        with fs.mounted():
            if not (fs.top / "large").exists():
                self.write_small(fs.top / "small", list(range(self.small_files)))
                (fs.top / "large").mkdir()
            number = len(os.listdir(fs.top / "large"))
            while (reached := fs.stats()[figure]) < goal or number <= TURNS:
                print(f"filling: {reached:,} of {goal:,} {figure}", end="\r", file=sys.stderr)
                (fs.top / "large" / str(number)).write_bytes(self.large(number))
                number += 1
            until_quiet(fs, lambda: None)

    def change(self, fs: Oncefs, size: int) -> None:
        """Half in small files, half in large ones from all over the store. It spares what is written again."""
        for number in random.sample(range(self.small_files), min(size // self.small_size, self.small_files)):
            (fs.top / "changed" / str(number % 2000)).write_bytes(os.urandom(len(self.small(number))))
        large_files = len(os.listdir(fs.top / "large"))
        for _ in range(max(1, size // 2 // PATCH)):
            with (fs.top / "large" / str(random.randrange(TURNS, large_files))).open("r+b") as file:
                file.seek(random.randrange(self.large_size - PATCH))
                file.write(os.urandom(PATCH))


def scale(setup: Setup) -> Table:
    """A model of a huge store: chunks of 150 bytes, under the least memory. Two stores take turns."""
    table: Table = defaultdict(dict)
    contents = Contents(setup.scaled(10_000), 800, setup.scaled(16 * MIB, MIB))
    chunks = setup.scaled(100_000_000)
    with Oncefs(setup, **MODEL) as small, kept_store(setup, "scale", **MODEL) as large:
        stores = {"small": small, "large": large}
        contents.fill(large, "chunks", chunks)
        contents.fill(small, "chunks", chunks // 100)
        record(table, {name: sizes(fs) for name, fs in stores.items()})
        changed = small.stats()["unique_bytes"] // 100
        record(table, nights(stores, lambda fs: contents.change(fs, changed)))
        record(table, writing(stores, contents))
    return with_ratios(table)


def night(setup: Setup) -> Table:
    """The same night's work in a tree of 30,000 files, and in one of ten times as many."""
    table: Table = defaultdict(dict)
    with Oncefs(setup, **MODEL) as small, Oncefs(setup, **MODEL) as large:
        trees = {small: Tree(setup.scaled(30_000)), large: Tree(setup.scaled(300_000))}
        for fs, tree in trees.items():
            with fs.mounted():
                tree.make(fs)
        stores, changed = {"small": small, "large": large}, trees[small].files // 100
        record(table, {name: {"files": trees[fs].files} for name, fs in stores.items()})
        record(table, nights(stores, lambda fs: trees[fs].change(fs, changed, random.randrange(2**32))))
    return with_ratios(table)


def real(setup: Setup) -> Table:
    """One store of 40 GiB, with the default settings."""
    table: Table = defaultdict(dict)
    contents = Contents(setup.scaled(10_000), 20_000, 128 * MIB)
    with kept_store(setup, "real") as fs:
        contents.fill(fs, "unique_bytes", setup.scaled(40 * GIB))
        record(table, {"figure": sizes(fs)})
        record(table, nights({"figure": fs}, lambda fs: contents.change(fs, setup.scaled(40 * MIB))))
        record(table, writing({"figure": fs}, contents))
        for command in ("check", "gc"):
            evict(fs)
            table[f"{command}, seconds"]["figure"] = seconds(partial(fs.command, command, fs.data))
    return table


@contextmanager
def kept_store(setup: Setup, name: str, init: tuple[str, ...] = (), mount: tuple[str, ...] = ()) -> Iterator[Oncefs]:
    """With `--keep`, the store that an earlier run has filled."""
    with Oncefs(setup, init, mount) as fs:
        if setup.keep:
            fs.data = setup.keep.resolve() / name
            if not fs.data.exists():
                setup.keep.mkdir(parents=True, exist_ok=True)
                fs.format()
        yield fs


def record(table: Table, columns: dict[str, Figures]) -> None:
    for column, figures in columns.items():
        for row, figure in figures.items():
            table[row][column] = figure


def with_ratios(table: Table) -> Table:
    for row in table.values():
        if float(row["small"]) > 0:
            row["ratio"] = float(row["large"]) / float(row["small"])
    return table


def sizes(fs: Oncefs) -> Figures:
    stats = fs.stats()
    figures = {"chunks": stats["chunks"], "unique MB": stats["unique_bytes"] / MB}
    for name in ("meta.db", "backup", "index.db"):
        figures[f"{name}, bytes a chunk"] = int(run("du", "-sB1", fs.data / name).split()[0]) / stats["chunks"]
    return figures


def evict(fs: Oncefs) -> None:
    """Drops the store from the page cache, and leaves the program there."""
    for path in fs.data.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.fdatasync(file)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def in_turns(stores: dict[str, Oncefs], turn: int) -> list[tuple[str, Oncefs]]:
    return list(stores.items())[:: 1 if turn % 2 else -1]


def nights(stores: dict[str, Oncefs], change: Callable[[Oncefs], None]) -> dict[str, Figures]:
    """The means of several nights, since some work comes only every few."""
    results: dict[str, list[Figures]] = defaultdict(list)
    for turn in range(KEPT_SNAPSHOTS + TURNS):
        for name, fs in in_turns(stores, turn):
            results[name].append(one_night(fs, change))
    return {name: summary(figures[KEPT_SNAPSHOTS:], statistics.mean) for name, figures in results.items()}


def summary(turns: list[Figures], average: Callable[[list[float]], float]) -> Figures:
    return {row: average([turn[row] for turn in turns]) for row in turns[0]}


def one_night(fs: Oncefs, change: Callable[[Oncefs], None]) -> Figures:
    """All that the daemon uses from a cold start to its exit. It collects when idle, and copies at unmount."""
    evict(fs)
    began = time.perf_counter()
    command = [fs.program, "mount", "--foreground", str(fs.data), str(fs.top), *fs.mount_flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
        while not fs.top.is_mount():
            if daemon.poll() is not None:
                raise Failure(f"{' '.join(command)} failed")
            time.sleep(0.002)
        mounted = time.perf_counter() - began
        try:
            (fs.top / "changed").mkdir(exist_ok=True)
            first_write = seconds(partial(write_durably, fs.top / "first", os.urandom(4096)))
            change(fs)
            fs.command("snapshot", "create", fs.top, f"night-{time.time_ns()}")
            until_quiet(fs, partial(fs.command, "snapshot", "prune", fs.top, "--keep-last", KEPT_SNAPSHOTS))
        finally:
            fs.detach()
        usage = os.wait4(daemon.pid, 0)[2]
    read, written = usage.ru_inblock * 512 / MB, usage.ru_oublock * 512 / MB
    return {
        "mount, ms": 1000 * mounted,
        "first write and fsync, ms": 1000 * first_write,
        "a night, CPU seconds": usage.ru_utime + usage.ru_stime,
        "a night, MB read": read,
        "a night, MB written": written,
        "a night, MB read and written": read + written,
    }


def write_durably(path: Path, data: bytes) -> int:
    with path.open("wb", buffering=0) as file:
        for start in range(0, len(data), MIB):
            file.write(memoryview(data)[start : start + MIB])
        os.fsync(file)
    return len(data)


def stored_percent(fs: Oncefs, write: Callable[[], int]) -> float:
    before, size = fs.stats()["unique_bytes"], write()
    write_durably(fs.top / "scratch/commit", b"")
    return float(100 * (fs.stats()["unique_bytes"] - before) / size)


def writing(stores: dict[str, Oncefs], contents: Contents) -> dict[str, Figures]:
    """The duplicates are the oldest large files. Speeds are medians, and what is stored is the worst."""
    speeds: dict[str, list[Figures]] = defaultdict(list)
    stored: dict[str, list[Figures]] = defaultdict(list)
    results = {}
    with mounted_with_scratch(list(stores.values())):
        for turn in range(TURNS):
            old, new = contents.large(turn), os.urandom(contents.large_size)
            for name, fs in in_turns(stores, turn):
                folder, before = fs.top / "scratch", fs.stats()["unique_bytes"]
                duplicate = len(old) / MB / seconds(partial(write_durably, folder / f"old {turn}", old))
                added = 100 * (fs.stats()["unique_bytes"] - before) / len(old)
                fresh = len(new) / MB / seconds(partial(write_durably, folder / f"new {turn}", new))
                speeds[name].append({"new data, MB/s": fresh, "duplicate data, MB/s": duplicate})
                stored[name].append({"the oldest data again, % stored": added})
        order = random.sample(range(contents.small_files), contents.small_files)
        old, size = contents.large(0), contents.large_size // 64
        pieces = b"".join(old[start * size :][:size] for start in random.sample(range(64), 64))
        for name, fs in stores.items():
            rewrites = {
                "in 64 shuffled pieces": partial(write_durably, fs.top / "scratch/pieces", pieces),
                "old small files, shuffled": partial(contents.write_small, fs.top / "scratch/small", order),
            }
            results[name] = summary(speeds[name], statistics.median) | summary(stored[name], max)
            results[name] |= {f"{row}, % stored": stored_percent(fs, write) for row, write in rewrites.items()}
            results[name]["index memory, MiB"] = fs.stats()["mount"]["index_memory_bytes"] / MIB
            results[name]["peak memory, MiB"] = fs.peak_memory() / MIB
    return results


@contextmanager
def mounted_with_scratch(stores: list[Oncefs]) -> Iterator[None]:
    """The folder `scratch` goes afterwards, so that a kept store stays as it was."""
    with ExitStack() as stack:
        for fs in stores:
            stack.enter_context(fs.mounted())
            (fs.top / "scratch").mkdir()
            stack.callback(run, "rm", "-r", fs.top / "scratch")
        yield

"""What copies and versions cost, and how space comes back."""

import os
import random
import statistics
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import GIB, MB, MIB, Failure, Oncefs, Setup, Table, fio, read_through, run, seconds


def append_with_fsyncs(source: Path, target: Path) -> None:
    with source.open("rb") as reader, target.open("ab", buffering=0) as writer:
        while piece := reader.read(100_000):
            writer.write(piece)
            os.fsync(writer.fileno())


def copies(setup: Setup) -> Table:
    """A second copy of the newest large file, written in four ways."""
    files = setup.large_files()
    source = files[-1]
    ways: dict[str, Callable[[Path], object]] = {
        "cp": lambda target: run("cp", source, target),
        "dd bs=1k": lambda target: run("dd", f"if={source}", f"of={target}", "bs=1k"),
        "rsync -S": lambda target: run("rsync", "-S", source, target),
        "appends, each with fsync": lambda target: append_with_fsyncs(source, target),
    }
    table: Table = {}
    with Oncefs(setup) as fs:
        fs.writing(lambda: run("cp", *files, fs.top))
        for name, write in ways.items():
            before, size = fs.disk_usage(), source.stat().st_size
            time = fs.writing(partial(write, fs.top / name))
            table[name] = {"added, % of its size": 100 * (fs.disk_usage() - before) / size, "MB/s": size / MB / time}
            with fs.mounted():
                run("cmp", source, fs.top / name)
    return table


def versions(setup: Setup) -> Table:
    """Thirty versions of the start of a large file. Each replaces, inserts and deletes a few lines per MiB."""
    with setup.large_files()[0].open("rb") as file:
        data = file.read(setup.scaled(256 * MIB))
    chance, costs = random.Random(1), []
    with Oncefs(setup) as fs:
        for version in range(31):
            before = fs.disk_usage()
            fs.writing(partial((fs.top / str(version)).write_bytes, data))
            costs.append(fs.disk_usage() - before)
            places = sorted(chance.sample(range(len(data)), 4 * len(data) // MIB))
            kept = (data[start + chance.randrange(300) : end] for start, end in zip([0, *places], [*places, None]))
            data = b"".join(piece + chance.randbytes(chance.randrange(150)).hex().encode() for piece in kept)

        def speed(version: int) -> float:
            times = [fs.reading(lambda: read_through(fs.top / str(version))) for _ in range(3)]
            return len(data) / MB / statistics.median(times)

        table: Table = {"the original": {"stored kB": costs[0] / 1000, "cold read MB/s": speed(0)}}
        for last in (10, 20, 30):
            cost = statistics.mean(costs[last - 9 : last + 1]) / 1000
            table[f"versions {last - 9} to {last}"] = {"stored kB": cost, "cold read MB/s": speed(last)}
    return table


def collection(setup: Setup) -> Table:
    files, sizes = setup.large_files(), {}
    with Oncefs(setup) as fs:
        fs.writing(lambda: run("cp", files[-1], fs.top))
        sizes["a new store with the newest file"] = fs.disk_usage()
    with Oncefs(setup) as fs, fs.mounted():
        run("cp", *files, fs.top)
        run("rm", "-f", *(fs.top / file.name for file in files[:-1]))
        fs.command("gc", fs.top)
        sizes["all versions, the older ones deleted, gc"] = fs.disk_usage()
        fs.command("check", "--data", fs.top)
        run("rm", fs.top / files[-1].name)
        fs.command("gc", fs.top)
        sizes["everything deleted, gc"] = fs.disk_usage()
    return {name: {"stored MB": size / MB} for name, size in sizes.items()}


def overwrites(setup: Setup) -> Table:
    """The peak size of a store while one file is overwritten ten times, 4 KiB at a time in random order."""
    size, peak, finished = setup.scaled(GIB, MIB), 0, threading.Event()
    with Oncefs(setup) as fs, fs.mounted():

        def watch() -> None:
            nonlocal peak
            while not finished.wait(0.2):
                peak = max(peak, fs.disk_usage())

        def overwrite() -> None:
            for _ in range(10):
                fio(fs.top / "file", size, "--rw=randwrite")

        fio(fs.top / "file", size, "--rw=write", "--bs=1m")
        threading.Thread(target=watch).start()
        try:
            time = seconds(overwrite)
        finally:
            finished.set()
        row = {"file GiB": size / GIB, "peak store GiB": peak / GIB, "op/s": 10 * size / 4096 / time}
        return {"ten passes": {**row, "peak memory MiB": fs.peak_memory() / MIB}}


def snapshots(setup: Setup) -> Table:
    """The large file is the newest version over and over, which gives it as many extents as any."""
    if setup.tree is None:
        raise Failure("name a folder of small files with --tree")
    files = setup.large_files()
    with Oncefs(setup) as fs, fs.mounted():
        run("cp", "-a", setup.tree, fs.top / "tree")
        run("sync", fs.top)
        name = f"snapshot of {fs.stats()['files']:,} files"
        times = {name: seconds(lambda: fs.command("snapshot", "create", fs.top, "one"))}

        run("cp", *files, fs.top)
        with (fs.top / files[-1].name).open("rb") as source, (fs.top / "large").open("wb") as large:
            while (missing := setup.scaled(10 * GIB) - os.fstat(large.fileno()).st_size) > 0:
                os.copy_file_range(source.fileno(), large.fileno(), missing, offset_src=0)
            os.fsync(large.fileno())
        name = f"clone of a file of {setup.scaled(10 * GIB) / GIB:g} GiB"
        times[name] = seconds(lambda: fs.command("clone", fs.top / "large", fs.top / "clone"))
    return {name: {"ms": 1000 * time} for name, time in times.items()}

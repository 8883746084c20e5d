"""Memory, speed and promptness as a store grows large."""

import ctypes
import mmap
import os
import random
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import product

from harness import GIB, MB, MIB, Oncefs, Setup, Table, drop_caches, fio, read_through, run, seconds

AT_FDCWD = -100
AT_STATX_FORCE_SYNC = 0x2000
STATX_BASIC_STATS = 0x7FF


def probing(fs: Oncefs, action: Callable[[], object]) -> tuple[float, dict[str, list[float]]]:
    """Times `action`, and meanwhile `stat` and a small read of the file `probe`, past the kernel's caches."""
    statx, path = ctypes.CDLL(None).statx, fs.top / "probe"
    delays: dict[str, list[float]] = {"stat": [], "read": []}
    finished = threading.Event()

    def probe() -> None:
        answer, page = ctypes.create_string_buffer(256), mmap.mmap(-1, 4096)
        file, pages = os.open(path, os.O_RDONLY | os.O_DIRECT), path.stat().st_size // 4096
        flags = (AT_STATX_FORCE_SYNC, STATX_BASIC_STATS)
        while not finished.wait(0.005):
            delays["stat"].append(seconds(lambda: statx(AT_FDCWD, bytes(path), *flags, answer)))
            delays["read"].append(seconds(lambda: os.preadv(file, [page], 4096 * random.randrange(pages))))
        os.close(file)

    prober = threading.Thread(target=probe)
    prober.start()
    try:
        return seconds(action), delays
    finally:
        finished.set()
        prober.join()


def delays_during(fs: Oncefs, action: Callable[[], object]) -> dict[str, float | str]:
    taken, delays = probing(fs, action)
    row: dict[str, float | str] = {"seconds": taken}
    for name, times in delays.items():
        row[f"{name} p99 ms"] = 1000 * sorted(times)[len(times) * 99 // 100] if times else ""
    return row


def memory(setup: Setup) -> Table:
    """One mount does it all, so each row's peak is the peak so far."""
    table: Table = {}
    with Oncefs(setup) as fs, fs.mounted():
        large, size = fs.top / "large", setup.scaled(20 * GIB, MIB)
        scattered = f"--io_size={setup.scaled(GIB, MIB)}"

        def delete() -> None:
            large.unlink()
            while fs.stats()["stored_bytes"] > size // 2:
                time.sleep(0.2)

        fio(fs.top / "probe", 16 * MIB, "--rw=write", "--bs=1m")
        steps: dict[str, Callable[[], object]] = {
            "64 writers at once": lambda: fio(fs.top, setup.scaled(32 * MIB, MIB), "--rw=write", "--numjobs=64", "--bs=128k"),
            f"a file of {size / GIB:g} GiB": lambda: fio(large, size, "--rw=write", "--bs=1m"),
            "scattered 4 KiB writes to it": lambda: fio(large, size, "--rw=randwrite", scattered),
            "deleting it": delete,
        }
        for name, step in steps.items():
            table[name] = {**delays_during(fs, step), "peak MiB": fs.peak_memory() / MIB}
    return table


def chunks(setup: Setup) -> Table:
    """Tiny chunks, for an index of many millions on a small disk. The two stores take turns, to share the noise."""
    table: Table = defaultdict(dict)
    sample, size = setup.scratch / "sample", setup.scaled(128 * MIB, MIB)
    speeds: dict[tuple[str, str], list[float]] = defaultdict(list)
    with ExitStack() as kept:
        stores: dict[str, Oncefs] = {}
        with ExitStack() as mounts:
            for count in (setup.scaled(20_000_000), setup.scaled(2_000_000)):
                fs = kept.enter_context(Oncefs(setup, init=("--chunker=fastcdc:avg=256",)))
                mounts.enter_context(fs.mounted())
                while (missing := count - fs.stats()["chunks"]) > 0:
                    fio(fs.top / f"fill {missing}", min(GIB, missing * 300 // MIB * MIB + MIB), "--rw=write", "--bs=1m")
                stores = {f"{count:,} chunks": fs, **stores}
            for attempt in range(5):
                fio(sample, size, "--rw=write", "--bs=1m")
                for row, (column, fs) in product(("new data MB/s", "duplicate data MB/s"), stores.items()):
                    copy = ("dd", f"if={sample}", f"of={fs.top}/{attempt} {row[:3]}", "bs=1M", "conv=fsync")
                    speeds[row, column].append(size / MB / seconds(partial(run, *copy)))
            for (row, column), figures in speeds.items():
                table[row][column] = statistics.median(figures)
            for column, fs in stores.items():
                table["index memory MiB"][column] = fs.stats()["mount"]["index_memory_bytes"] / MIB
                table["peak memory MiB"][column] = fs.peak_memory() / MIB
        for column, fs in stores.items():
            for name in ("meta.db", "index.db"):
                table[f"{name} bytes a chunk"][column] = (fs.data / name).stat().st_size / fs.stats()["chunks"]
            upkeep(fs, table, column)
    return table


def files(setup: Setup) -> Table:
    """One folder of small files; for a million, one of 200,000 and four clones of it."""
    table: Table = defaultdict(dict)
    made, sample = 0, setup.scaled(20_000)

    def make(count: int) -> None:
        nonlocal made
        for number in range(made, made + count):
            file = os.open(fs.top / "0" / str(number), os.O_WRONLY | os.O_CREAT)
            os.write(file, b"%d\n" % number * 10)
            os.close(file)
        made += count

    with Oncefs(setup) as fs:
        for each, folders in ((setup.scaled(100_000), 1), (setup.scaled(200_000), 5)):
            column = f"{each * folders:,} files"
            with fs.mounted():
                (fs.top / "0").mkdir(exist_ok=True)
                make(each - made)
                for folder in range(1, folders):
                    fs.command("clone", fs.top / "0", fs.top / str(folder))
                table["files made a second"][column] = sample / seconds(lambda: make(sample))
            with fs.mounted():
                # The kernel knows none of the files, but has the database in its cache.
                read_through(fs.data / "meta.db")
                numbers = random.sample(range(each * folders), sample)
                wanted = [fs.top / str(number // each) / str(number % each) for number in numbers]
                table["lookups a second"][column] = sample / seconds(partial(list, map(os.stat, wanted)))
                run("find", fs.top, "-size", "+1")
                table["peak memory MiB"][column] = fs.peak_memory() / MIB
            table["meta.db bytes a file"][column] = (fs.data / "meta.db").stat().st_size / fs.stats()["files"]
            upkeep(fs, table, column)
    return table


def upkeep(fs: Oncefs, table: Table, column: str) -> None:
    drop_caches()
    table["mount seconds"][column] = seconds(fs.attach)
    try:
        fio(fs.top / "probe", MIB, "--rw=write")
        for command in ("check", "gc"):
            for name, figure in delays_during(fs, partial(fs.command, command, fs.top)).items():
                table[f"{command}, {name}"][column] = figure
    finally:
        fs.detach()

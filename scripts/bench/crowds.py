"""The daemon's memory beside millions of inodes and hard links, and what it does when it is left alone."""

import os
import time
from pathlib import Path

from harness import MIB, Oncefs, Setup, Table, run, seconds
from history import until_quiet

FOLDER_FILES = 1000
IDLE_SECONDS = 40


def crowds(setup: Setup) -> Table:
    """Under the least memory. The kernel needs about 1 GB for each million inodes that it keeps."""
    table: Table = {}
    inodes, links = setup.scaled(10_000_000), setup.scaled(1_000_000)
    with Oncefs(setup, mount=("--memory=128m",)) as fs:
        with fs.mounted():
            make_linked(fs, fs.top / "linked", links)
        with fs.mounted():
            taken = seconds(lambda: fs.command("clone", fs.top / "linked", fs.top / "copy"))
            table[f"cloning {links:,} files of two names each"] = {"seconds": taken, "peak MiB": fs.peak_memory() / MIB}
            for number in range(inodes // links - 2):
                fs.command("clone", fs.top / "linked/first", fs.top / f"more-{number}")
        with fs.mounted():
            taken = seconds(lambda: run("find", fs.top, "-size", "+1G"))
            table[f"looking up {inodes:,} inodes"] = {
                "seconds": taken,
                "peak MiB": fs.peak_memory() / MIB,
                "inodes in the kernel": int(Path("/proc/sys/fs/inode-nr").read_text().split()[0]),
            }
    return table


def make_linked(fs: Oncefs, top: Path, files: int) -> None:
    """A walk meets every file under `first` or `second` before it meets any again, so it must remember them all."""
    seed = fs.top / "seed"
    for name in ("first", "second"):
        (seed / name).mkdir(parents=True)
        (top / name).mkdir(parents=True)
    for number in range(FOLDER_FILES):
        (seed / "first" / str(number)).touch()
        (seed / "second" / str(number)).hardlink_to(seed / "first" / str(number))
    for folder in range(max(1, files // FOLDER_FILES)):
        fs.command("clone", seed, fs.top / "part")
        for name in ("first", "second"):
            (fs.top / "part" / name).rename(top / name / str(folder))
        (fs.top / "part").rmdir()


def idle(setup: Setup) -> Table:
    """What the daemon does once its background work is done."""
    with Oncefs(setup) as fs, fs.mounted():
        (fs.top / "text").write_text(os.urandom(setup.scaled(8 * MIB)).hex())
        fs.command("snapshot", "create", fs.top, "one")
        while fs.stats()["recompress_pending_bytes"] > 0:
            time.sleep(IDLE_SECONDS)
        until_quiet(fs, lambda: time.sleep(IDLE_SECONDS))
        before = activity(fs)
        time.sleep(IDLE_SECONDS)
        return {f"in {IDLE_SECONDS} seconds": {name: count - before[name] for name, count in activity(fs).items()}}


def activity(fs: Oncefs) -> dict[str, int]:
    daemon = fs.daemon()
    calls = dict(line.split(": ") for line in (daemon / "io").read_text().splitlines())
    threads = [[int(it) for it in (task / "schedstat").read_text().split()] for task in (daemon / "task").iterdir()]
    return {
        "reads and writes": int(calls["syscr"]) + int(calls["syscw"]),
        "wake-ups": sum(thread[2] for thread in threads),
        "CPU, microseconds": sum(thread[0] for thread in threads) // 1000,
    }

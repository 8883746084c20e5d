"""What a long history of nightly snapshots costs in a tree of a million files."""

import os
import random
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import AS_WRITTEN, MB, MIB, Oncefs, Setup, Table, drop_caches, fio, run, seconds
from limits import probing
from trees import Tree

TURNS = 5
# Longer than the daemon waits before it takes itself for idle, and starts the work that it kept for then.
QUIET_SECONDS = 7


def history(setup: Setup) -> Table:
    """A twin store gets the same changes and no snapshots. The two take turns, to share the noise."""
    table: Table = defaultdict(dict)
    tree, nights = Tree(setup.scaled(1_000_000)), max(8, setup.scaled(100))
    with Oncefs(setup, mount=AS_WRITTEN) as fs, Oncefs(setup, mount=AS_WRITTEN) as twin:
        with fs.mounted():
            tree.make(fs)
            fio(fs.top / "probe", MIB, "--rw=write")
        run("rm", "-r", twin.data)
        run("cp", "-a", fs.data, twin.data)
        table["files"]["figure"], table["nights"]["figure"] = tree.files, nights
        table["metadata before any snapshot, MB"]["figure"] = metadata_bytes(fs) / MB
        single_changes(fs, tree, table)
        live_through(fs, twin, tree, nights, setup.scaled(1000), table)
        reading(fs, twin, tree, setup.scaled(300), table)
        comparing(fs, nights, table)
        deleting(fs, nights, table)
        fs.command("check", fs.data)
    return table


def metadata_bytes(fs: Oncefs) -> int:
    """The database, its log and its copy. The store must not be mounted."""
    files = [*fs.data.glob("meta.db*"), *(fs.data / "backup").rglob("*")]
    return sum(file.stat().st_size for file in files if file.is_file())


def spread(figures: list[float]) -> dict[str, float | str]:
    return {"figure": statistics.mean(figures), "worst": max(figures)}


def snapshot_ms(fs: Oncefs, name: str) -> float:
    return 1000 * seconds(lambda: fs.command("snapshot", "create", fs.top, name))


def single_changes(fs: Oncefs, tree: Tree, table: Table) -> None:
    times, growth = [], []
    fs.command("snapshot", "create", fs.data, "single")
    for turn in range(TURNS):
        before = metadata_bytes(fs)
        with fs.mounted():
            tree.change(fs, 1, seed=-1 - turn)
            times.append(snapshot_ms(fs, f"single-{turn}"))
        growth.append((metadata_bytes(fs) - before) / 1024)
    table["snapshot with one file changed, ms"] = spread(times)
    table["snapshot with one file changed, KiB"] = spread(growth)
    for name in ["single", *(f"single-{turn}" for turn in range(TURNS))]:
        fs.command("snapshot", "delete", fs.data, name)


def live_through(fs: Oncefs, twin: Oncefs, tree: Tree, nights: int, changes: int, table: Table) -> None:
    times, growth = [], []
    speeds: dict[Oncefs, list[float]] = defaultdict(list)
    fs.command("snapshot", "create", fs.data, "night-0")
    for night in range(1, nights + 1):
        before = metadata_bytes(fs)
        for store in (fs, twin) if night % 2 else (twin, fs):
            with store.mounted():
                speeds[store].append(changes / seconds(partial(tree.change, store, changes, night)))
                if store is fs:
                    times.append(snapshot_ms(fs, f"night-{night}"))
        growth.append((metadata_bytes(fs) - before) / MB)
    table[f"snapshot with {changes:,} files changed, ms"] = spread(times)
    table["metadata a night, MB"] = spread(growth)
    table["live files replaced a second, against no snapshots"] = versus(speeds[fs], speeds[twin])


def versus(figures: list[float], others: list[float]) -> dict[str, float | str]:
    figure, other = statistics.median(figures), statistics.median(others)
    return {"figure": figure, "against": other, "ratio": figure / other}


def reading(fs: Oncefs, twin: Oncefs, tree: Tree, folders: int, table: Table) -> None:
    def read(top: Path, sample: set[Path]) -> None:
        for folder in sorted(sample):
            for file in (top / folder).iterdir():
                file.stat()
                file.read_bytes()

    roots = {"oldest": (fs, ".snapshots/night-0"), "live": (fs, ""), "twin": (twin, "")}
    speeds: dict[str, list[float]] = defaultdict(list)
    for _ in range(TURNS):
        sample = {tree.path(random.randrange(tree.files)).parent for _ in range(folders)}
        for name, (store, root) in roots.items():
            speeds[name].append(len(sample) / store.reading(partial(read, store.top / root, sample)))
    table["oldest snapshot's folders read a second, against live"] = versus(speeds["oldest"], speeds["live"])
    table["live folders read a second, against no snapshots"] = versus(speeds["live"], speeds["twin"])


def comparing(fs: Oncefs, nights: int, table: Table) -> None:
    pairs = {
        "the first night": ("night-0", "night-1"),
        "a middle night": (f"night-{nights // 2}", f"night-{nights // 2 + 1}"),
        "the last night, to the live tree": (f"night-{nights - 1}",),
    }
    with fs.mounted():
        for name, pair in pairs.items():
            drop_caches()
            for cache in ("cold", "warm"):
                taken = seconds(partial(fs.command, "snapshot", "diff", fs.top, *pair))
                table[f"diff of {name}, {cache}, ms"]["figure"] = 1000 * taken


def deleting(fs: Oncefs, nights: int, table: Table) -> None:
    """Lookups cost the daemon CPU too, so they are timed while the next snapshot in line is deleted."""

    def delete(night: int, then_wait: float = 0) -> None:
        fs.command("snapshot", "delete", fs.top, f"night-{night}")
        time.sleep(then_wait)

    middle = nights // 2
    places = {"the oldest": (0, 1), "a middle": (middle, middle + 1), "the newest": (nights, nights - 1)}
    with fs.mounted():
        until_quiet(fs, lambda: None)
        for name, (first, second) in places.items():
            cpu, lasted = until_quiet(fs, partial(delete, first))
            _, delays = probing(fs, partial(delete, second, lasted + 1))
            table[f"deleting {name} snapshot, CPU seconds"]["figure"] = cpu
            table[f"deleting {name} snapshot, lookups, ms"] = spread([1000 * it for it in delays["stat"]])
            until_quiet(fs, lambda: None)


def until_quiet(fs: Oncefs, action: Callable[[], object]) -> tuple[float, float]:
    """The daemon's CPU seconds for `action` and the background work after it, and how long all that lasted."""
    stat = fs.daemon() / "stat"

    def cpu() -> float:
        user, system = stat.read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    first, began = cpu(), time.monotonic()
    action()
    last, busy = cpu(), time.monotonic()
    while time.monotonic() - busy < QUIET_SECONDS:
        time.sleep(0.1)
        if cpu() > last:
            last, busy = cpu(), time.monotonic()
    return last - first, busy - began

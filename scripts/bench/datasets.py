"""What one dataset's snapshots cost beside many other datasets, and what datasets cost the live tree."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness import AS_WRITTEN, Oncefs, Setup, Table, seconds
from trees import Tree

NIGHTS = 50
CHANGES = 10
TURNS = 15


class Machine(Oncefs):
    """One folder of a store, for the tree that lies in it."""

    def __init__(self, store: Oncefs, number: int) -> None:
        self.data, self.top = store.data, store.top / f"machine-{number}"


def datasets(setup: Setup) -> Table:
    """Three stores take turns, to share the noise. The last has the files of the first, and no dataset."""
    tree, count = Tree(10_000), setup.scaled(100)
    with ExitStack() as stack:
        crowded, alone, plain = stores = [stack.enter_context(Oncefs(setup, mount=AS_WRITTEN)) for _ in range(3)]
        for store in stores:
            stack.enter_context(store.mounted())
            fill(store, tree, 1 if store is alone else count, has_datasets=store is not plain)
        figures: dict[str, dict[Oncefs, list[float]]] = defaultdict(lambda: defaultdict(list))
        for turn in range(TURNS):
            for store in stores[turn % 3 :] + stores[: turn % 3]:
                for name, figure in measure(Machine(store, 0), tree, turn).items():
                    figures[name][store].append(figure)
        stats = crowded.stats()
        table: Table = {name: {"crowded": stats[name]} for name in ("files", "snapshots")}
        for name, row in figures.items():
            many, one, none = (statistics.median(row[store]) for store in stores)
            table[name] = {"crowded": many, "alone": one, "ratio": many / one, "no dataset": none}
        for name, store in (("crowded", crowded), ("alone", alone)):
            listing = milliseconds(partial(store.command, "dataset", "list", store.top))
            table.setdefault("dataset list, ms", {})[name] = listing
        crowded.command("check", crowded.top)
    return table


def fill(store: Oncefs, tree: Tree, count: int, has_datasets: bool) -> None:
    machines = [Machine(store, number) for number in range(count)]
    tree.make(machines[0])
    for machine in machines[1:]:
        store.command("clone", machines[0].top, machine.top)
    for machine in machines if has_datasets else []:
        store.command("dataset", "create", machine.top)
    for night in range(NIGHTS):
        for number, machine in enumerate(machines):
            tree.change(machine, CHANGES, seed=night * 1000 + number)
            if has_datasets or number == 0:
                store.command("snapshot", "create", machine.top, f"night-{night}")


def milliseconds(action: Callable[[], object]) -> float:
    return 1000 * seconds(action)


def measure(machine: Machine, tree: Tree, turn: int) -> dict[str, float]:
    def snapshot(command: str, *words: str) -> float:
        return milliseconds(partial(machine.command, "snapshot", command, machine.top, *words))

    def erase() -> None:
        # It waits until all that was deleted is erased, and has itself only one file to measure.
        machine.command("du", machine.top / tree.path(0))

    def read(folder: Path) -> None:
        for file in folder.glob("*/*"):
            file.read_bytes()

    figures = {"live files replaced a second": 200 / seconds(partial(tree.change, machine, 200, -1 - turn))}
    figures["live files read a second"] = 200 / seconds(partial(read, machine.top / f"tree/part-0/project-{turn}"))
    machine.command("snapshot", "create", machine.top, f"busy-{turn}")
    tree.change(machine, CHANGES, seed=-100 - turn)
    figures["taking a snapshot, ms"] = snapshot("create", f"turn-{turn}")
    figures["listing them, ms"] = snapshot("list")
    erase()
    figures["deleting one, until it is erased, ms"] = snapshot("delete", f"night-{3 * turn}") + milliseconds(erase)
    return figures

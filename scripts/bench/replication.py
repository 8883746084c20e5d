"""What `oncefs replicate` takes on the wire and in time."""

import os
import shlex
import shutil
import statistics
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness import AS_WRITTEN, MB, Btrfs, Failure, Oncefs, Setup, Table, Word, run, seconds
from trees import Tree

NIGHTS = 7
CHANGES = 1000


def over_link(setup: Setup, command: Callable[[str], list[Word]], mbit: int = 0, round_trip: int = 0) -> int:
    """`command` is given what stands in for ssh. Gives the bytes in both directions."""
    count = setup.scratch / "count"
    rsh = shlex.join(map(str, [sys.executable, Path(__file__).with_name("rsh.py"), count, mbit, round_trip]))
    run("env", f"PATH={Path(Oncefs.program).parent}:{os.environ['PATH']}", *command(rsh))
    return int(count.read_text())


def send(setup: Setup, source: Oncefs, replica: Oncefs, mbit: int = 0, round_trip: int = 0) -> int:
    words: list[Word] = ["oncefs", "replicate", source.data, f"far:{replica.data}/copy", "--rsh"]
    return over_link(setup, lambda rsh: [*words, rsh], mbit, round_trip)


def put(version: Path, folder: Path) -> None:
    """Each version takes the place of the last, as in a nightly backup."""
    if version.is_dir():
        run("rsync", "-a", "--delete", f"{version}/", folder / "tree")
    else:
        run("rsync", "-a", version, folder / "large")


def inputs(setup: Setup) -> dict[str, list[Path]]:
    if not setup.trees:
        raise Failure("name versions of a folder with --trees")
    return {"tar": setup.large_files(), "tree": setup.trees}


def replication(setup: Setup) -> Table:
    table: Table = defaultdict(dict)
    for kind, versions in inputs(setup).items():
        columns = {
            **with_oncefs(setup, versions, is_settled=False),
            **with_oncefs(setup, versions, is_settled=True),
            "rsync -z, MB": with_rsync(setup, versions),
        }
        if shutil.which("btrfs"):
            columns["btrfs send, MB"] = with_btrfs(setup, versions)
        for column, figures in columns.items():
            for number, figure in enumerate(figures, 1):
                table[f"{kind} {number}"][column] = figure
    return table


def with_oncefs(setup: Setup, versions: list[Path], is_settled: bool) -> dict[str, list[float]]:
    columns: dict[str, list[float]] = defaultdict(list)
    with Oncefs(setup, mount=AS_WRITTEN) as source, Oncefs(setup) as replica:
        before, state = 0, "settled: " if is_settled else ""
        for number, version in enumerate(versions):
            source.writing(partial(put, version, source.top))
            source.command("snapshot", "create", source.data, f"version-{number}")
            if is_settled:
                source.command("gc", source.data, "--recompress")
            added, sent = source.disk_usage() - before, send(setup, source, replica)
            before += added
            for name, figure in (("added, MB", added / MB), ("sent, MB", sent / MB), ("ratio", sent / added)):
                columns[state + name].append(figure)
        source.command("replicate", source.data, replica.data / "copy", "--verify")
        if not is_settled:
            print(f"the source takes {before / MB:.1f} MB, and the replica {replica.disk_usage() / MB:.1f}")
    return columns


def with_rsync(setup: Setup, versions: list[Path]) -> list[float]:
    copy = setup.scratch / "rsync"

    def command(version: Path, rsh: str) -> list[Word]:
        return ["rsync", "-az", "--delete", "-e", rsh, f"{version}/" if version.is_dir() else version, f"far:{copy}"]

    figures = [over_link(setup, partial(command, version)) / MB for version in versions]
    run("rm", "-r", copy)
    return figures


def with_btrfs(setup: Setup, versions: list[Path]) -> list[float]:
    figures: list[float] = []
    with Btrfs(setup) as fs, fs.mounted():
        run("btrfs", "subvolume", "create", fs.top / "live")
        for number, version in enumerate(versions):
            put(version, fs.top / "live")
            run("btrfs", "subvolume", "snapshot", "-r", fs.top / "live", fs.top / str(number))
            parent = f"-p {number - 1}" if number else ""
            script = f"set -o pipefail; btrfs -q send --compressed-data {parent} {number} | wc -c"
            figures.append(int(subprocess.check_output(["bash", "-c", script], cwd=fs.top)) / MB)
    return figures


def night(setup: Setup) -> Table:
    """A small tree and a large one take turns, to share the noise. All four stores are mounted."""
    table: Table = defaultdict(dict)
    with ExitStack() as stack:
        pairs = []
        for tree in (Tree(30_000), Tree(setup.scaled(1_000_000))):
            source, replica = (stack.enter_context(Oncefs(setup, mount=AS_WRITTEN)) for _ in range(2))
            for store in (source, replica):
                stack.enter_context(store.mounted())
            tree.make(source)
            source.command("snapshot", "create", source.top, "first")
            command = partial(source.command, "replicate", source.top, replica.top / "copy")
            table["the first transfer, s"][f"{tree.files:,} files"] = seconds(command)
            pairs.append((tree, source, replica, command))
        times: dict[Tree, list[float]] = defaultdict(list)
        for number in range(NIGHTS):
            for tree, source, _, command in pairs[:: 1 if number % 2 else -1]:
                tree.change(source, CHANGES, number)
                source.command("snapshot", "create", source.top, f"night-{number}")
                times[tree].append(1000 * seconds(command))
        small, large = (statistics.median(times[tree]) for tree, *_ in pairs)
        for (tree, source, replica, command), median in zip(pairs, (small, large), strict=True):
            column = f"{tree.files:,} files"
            table["a night, ms"][column] = median
            table["comparing all snapshots, s"][column] = seconds(partial(command, "--verify"))
            table["the receiver's most memory, MB"][column] = replica.peak_memory() / MB
            table["the sender's, MB"][column] = source.peak_memory() / MB
        table["a night, ms"]["ratio"] = large / small
    return table


def link(setup: Setup) -> Table:
    """A first transfer at 100 Mbit/s."""
    table: Table = defaultdict(dict)
    for kind, versions in inputs(setup).items():
        with Oncefs(setup, mount=AS_WRITTEN) as source:
            source.writing(partial(put, versions[0], source.top))
            source.command("snapshot", "create", source.data, "first")
            times: dict[int, list[float]] = defaultdict(list)
            for round_trip in (0, 40, 40, 0):
                with Oncefs(setup) as replica:
                    times[round_trip].append(seconds(partial(send, setup, source, replica, 100, round_trip)))
            near, far = (statistics.mean(times[round_trip]) for round_trip in (0, 40))
            table[kind] = {"no delay, s": near, "round trip of 40 ms, s": far, "ratio": far / near}
    return table

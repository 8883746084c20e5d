"""Measures oncefs, and prints Markdown tables. docs/benchmarks.md explains each benchmark.

Run it as root, after `cargo build --release`, on a machine that is doing nothing else:

    python3 scripts/bench peers --large v1.tar v2.tar --tree some/folder
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

sys.dont_write_bytecode = True
import cold
import crowds
import datasets
import history
import limits
import replication
import rot
import savings
import scale
import speed
import stalls
from harness import Failure, Oncefs, Setup, Table

BENCHMARKS: dict[str, Callable[[Setup], Table]] = {
    "peers": speed.peers,
    "threads": speed.threads,
    "narrowing": speed.narrowing,
    "copies": savings.copies,
    "versions": savings.versions,
    "collection": savings.collection,
    "overwrites": savings.overwrites,
    "snapshots": savings.snapshots,
    "memory": limits.memory,
    "chunks": limits.chunks,
    "files": limits.files,
    "history": history.history,
    "datasets": datasets.datasets,
    "replication": replication.replication,
    "replication-night": replication.night,
    "replication-link": replication.link,
    "stalls": stalls.stalls,
    "fsync": stalls.fsync,
    "rot": rot.rot,
    "scale": scale.scale,
    "night": scale.night,
    "real": scale.real,
    "crowds": crowds.crowds,
    "idle": crowds.idle,
    "cold": cold.cold,
    "chains": cold.chains,
}


def cell(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.3g}"


def show(table: Table) -> None:
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    print(f"| | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, row in table.items():
        print(f"| {name} | {' | '.join(cell(row.get(column, '')) for column in columns)} |")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--large", nargs="+", type=Path, default=[], help="versions of a large file, oldest first")
    parser.add_argument("--tree", type=Path, help="a folder of many small files")
    parser.add_argument("--trees", nargs="+", type=Path, default=[], help="versions of a folder, for `replication`")
    parser.add_argument("--binaries", type=Path, help="a folder of programs and libraries, for `cold`")
    parser.add_argument("--only", nargs="+", default=[], help="the filesystems that `peers` runs [all installed]")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the size of generated data")
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="a folder on the disk to measure")
    parser.add_argument("--keep", type=Path, help="a folder where `scale` and `real` keep their large stores for reuse")
    arguments = parser.parse_args()
    for tool in ("fio", "rsync", Oncefs.program):
        if not shutil.which(tool):
            sys.exit(f"{tool} is missing; install fio and rsync, and run `cargo build --release`")

    for name in arguments.benchmarks:
        with tempfile.TemporaryDirectory(prefix="oncefs-bench-", dir=arguments.dir) as scratch:
            inputs = (arguments.large, arguments.tree, arguments.only, arguments.scale, arguments.keep)
            setup = Setup(Path(scratch), *inputs, arguments.binaries, arguments.trees)
            try:
                show(BENCHMARKS[name](setup))
            except Failure as failure:
                sys.exit(f"{name} failed: {failure}")


main()

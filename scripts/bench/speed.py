"""How fast oncefs is: beside its peers, by number of threads, and with narrowing on and off."""

import shutil
import statistics
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from harness import GIB, MB, MIB, Btrfs, Filesystem, Juicefs, Oncefs, Setup, Table, ZfsFuse, fio, read_through, run

CONTENDERS: dict[str, Callable[[Setup], Filesystem]] = {
    "oncefs": Oncefs,
    "juicefs": Juicefs,
    "zfs-fuse": ZfsFuse,
    "btrfs": Btrfs,
    "disk": Filesystem,
}


def speed(fs: Filesystem, row: str, megabytes: float, seconds: float) -> dict[str, float]:
    return {f"{row} MB/s": megabytes / seconds, f"{row} CPU s/GB": 1000 * fs.cpu / megabytes}


def large_files(fs: Filesystem, files: list[Path]) -> dict[str, float]:
    newest, sizes = files[-1], [file.stat().st_size / MB for file in files]
    read_through(*files)
    figures = speed(fs, "large files, write", sum(sizes), fs.writing(lambda: run("cp", *files, fs.top)))
    figures["large files, stored MB"] = fs.disk_usage() / MB
    figures |= speed(fs, "newest file, read", sizes[-1], fs.reading(lambda: read_through(fs.top / newest.name)))
    with fs.mounted():
        run("cmp", newest, fs.top / newest.name)
    figures |= speed(fs, "newest file again, write", sizes[-1], fs.writing(lambda: run("cp", newest, fs.top / "twin")))
    for size, count in (("32k", 8192), ("4k", 65536), ("512", 65536)):
        copy = ("dd", f"if={newest}", f"of={fs.top / size}", f"bs={size}", f"count={count}")
        taken = fs.writing(lambda: run(*copy))
        with fs.mounted():
            figures[f"its start again by {size}, write MB/s"] = (fs.top / size).stat().st_size / MB / taken
    return figures


def small_files(fs: Filesystem, tree: Path) -> dict[str, float]:
    def archive(folder: Path) -> None:
        # Through a pipe, since tar reads nothing for an archive that is /dev/null.
        run("sh", "-c", 'tar -cf - -C "$0" . | cat >/dev/null', folder)

    copy, count = fs.top / "tree", sum(1 for _ in tree.rglob("*"))
    archive(tree)
    figures = {"tree, rsync files/s": count / fs.writing(lambda: run("rsync", "-a", f"{tree}/", copy))}
    figures["tree, stored MB"] = fs.disk_usage() / MB
    figures["tree, read files/s"] = count / fs.reading(lambda: archive(copy))
    with fs.mounted():
        run("diff", "-r", "--no-dereference", tree, copy)
    figures["tree, delete files/s"] = count / fs.writing(lambda: run("rm", "-r", copy))
    return figures


def unique_data(fs: Filesystem, size: int) -> dict[str, float]:
    def job(*options: str) -> Callable[[], None]:
        return lambda: fio(fs.top / "file", size, *options)

    many, few = size // 65536, size // MIB
    return {
        **speed(fs, "fio write", size / MB, fs.writing(job("--rw=write", "--bs=1m"))),
        **speed(fs, "fio read", size / MB, fs.reading(job("--rw=read", "--bs=1m"))),
        "fio 4k read op/s": many / fs.reading(job("--rw=randread", f"--number_ios={many}")),
        "fio 4k write op/s": many / fs.writing(job("--rw=randwrite", f"--number_ios={many}")),
        "fio 4k fsync op/s": few / fs.writing(job("--rw=randwrite", f"--number_ios={few}", "--fsync=1")),
    }


def peers(setup: Setup) -> Table:
    workloads: list[Callable[[Filesystem], dict[str, float]]] = []
    if setup.large:
        workloads.append(lambda fs: large_files(fs, setup.large))
    if tree := setup.tree:
        workloads.append(lambda fs: small_files(fs, tree))
    workloads.append(lambda fs: unique_data(fs, setup.scaled(GIB, MIB)))

    table: Table = defaultdict(dict)
    for workload in workloads:
        for name in setup.only or CONTENDERS:
            contender = CONTENDERS[name](setup)
            if shutil.which(contender.program):
                with contender as fs:
                    for row, figure in workload(fs).items():
                        table[row][name] = figure
    return table


def threads(setup: Setup) -> Table:
    """On one core the stages can only take turns, which is the write path without its pipeline."""
    table: Table = {}
    file = setup.large_files()[0]
    read_through(file)
    cores = int(run("nproc"))
    for count, pinned in [(1, True), *((2**power, False) for power in range(cores.bit_length()))]:
        with Oncefs(setup, mount=(f"--threads={count}",)) as fs:
            fs.launcher = ("taskset", "-c", "0") if pinned else ()
            time = fs.writing(lambda: run(*fs.launcher, "cp", file, fs.top))
        name = "everything on one core" if pinned else f"--threads {count}"
        table[name] = {"write MB/s": file.stat().st_size / MB / time}
    return table


def narrowing(setup: Setup) -> Table:
    """What looking for similar bytes costs where there are none. The runs alternate, to share the noise."""
    source, size = setup.scratch / "unique", setup.scaled(GIB // 2, MIB)
    fio(source, size, "--rw=write", "--bs=1m")
    speeds: dict[str, list[float]] = {"on": [], "off": []}
    for name in ["on", "off", "off", "on"] * 3:
        with Oncefs(setup, init=("--no-narrowing",) if name == "off" else ()) as fs:
            speeds[name].append(size / MB / fs.writing(lambda: run("cp", source, fs.top)))
    return {f"narrowing {name}": {"median write MB/s": statistics.median(runs)} for name, runs in speeds.items()}

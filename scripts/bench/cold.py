"""What recompression saves, and what it costs readers and later versions."""

import os
import shutil
import statistics
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import AS_WRITTEN, MB, TIME_LIMIT, Oncefs, Setup, Table, read_through, run, seconds

TURNS = 3
RANDOM_READS = 8192


def cold(setup: Setup) -> Table:
    """The sizes of whole stores, parity and databases included."""
    files = setup.large_files()
    inputs = {"the large files": files, "the first of them": files[:1]}
    if setup.tree:
        inputs["the tree"] = [setup.tree]
    if setup.binaries:
        inputs["the binaries"] = [setup.binaries]
    table: Table = defaultdict(dict)
    for name, paths in inputs.items():
        with Oncefs(setup, mount=AS_WRITTEN) as fs:
            fs.writing(partial(run, "cp", "-a", *paths, fs.top))
            table[name]["as written, MB"] = fs.disk_usage() / MB
            for level in ("10", "19") if paths == files else ("10",):
                taken = seconds(partial(fs.command, "gc", fs.data, f"--recompress={level}"))
                table[name] |= {f"level {level}, MB": fs.disk_usage() / MB, f"level {level}, seconds": taken}
            with fs.mounted():
                run("diff", "-r", "--no-dereference", paths[-1], fs.top / paths[-1].name)
        if shutil.which("borg") and len(paths) == 1:
            table[name]["borg with zstd,3, MB"] = in_borg(setup, paths[0]) / MB
    return table


def in_borg(setup: Setup, path: Path) -> int:
    with tempfile.TemporaryDirectory(dir=setup.scratch) as home:
        repository, variables = f"{home}/repository", os.environ | {"BORG_BASE_DIR": home}
        for words in (["init", "-e", "none", repository], ["create", "-C", "zstd,3", f"{repository}::a", str(path)]):
            subprocess.run(["borg", *words], env=variables, capture_output=True, timeout=TIME_LIMIT, check=True)
        return int(run("du", "-sB1", repository).split()[0])


def chains(setup: Setup) -> Table:
    """Two stores with the first large file, one of them recompressed, take turns."""
    old, new = setup.large_files()[0], setup.large_files()[-1]
    size = old.stat().st_size / MB
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with Oncefs(setup, mount=AS_WRITTEN) as plain, Oncefs(setup, mount=AS_WRITTEN) as settled:
        stores = {"as written": plain, "recompressed": settled}
        for fs in stores.values():
            fs.writing(partial(run, "cp", old, fs.top / "old"))
        settled.command("gc", settled.data, "--recompress")
        for name, fs in list(stores.items()) * TURNS:
            samples["reading in order, MB/s"][name].append(size / fs.reading(partial(read_through, fs.top / "old")))
            samples["random 4 KiB reads a second"][name].append(RANDOM_READS / fs.reading(at_random(fs.top / "old")))
            with Oncefs(setup, mount=AS_WRITTEN) as copy:
                run("cp", "-aT", fs.data, copy.data)
                read_through(new)
                before, taken = copy.disk_usage(), copy.writing(partial(run, "cp", new, copy.top))
                samples["a new version, MB/s"][name].append(new.stat().st_size / MB / taken)
                samples["a new version, MB stored"][name].append((copy.disk_usage() - before) / MB)
    table: Table = {}
    for row, columns in samples.items():
        before_and_after = [statistics.median(columns[name]) for name in stores]
        table[row] = {**dict(zip(stores, before_and_after)), "ratio": before_and_after[1] / before_and_after[0]}
    return table


def at_random(path: Path) -> Callable[[], object]:
    options = ("--rw=randread", "--readonly", "--invalidate=0", f"--number_ios={RANDOM_READS}")
    return partial(run, "fio", "--name=job", f"--filename={path}", *options)

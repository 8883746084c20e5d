"""Running commands, timing them, and the filesystems to run them on."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

MB = 10**6
MIB = 2**20
GIB = 2**30
TIME_LIMIT = 3600
# Mount flags that keep idle recompression out of a measurement.
AS_WRITTEN = ("-o", "recompress=off")

Table = dict[str, dict[str, float | str]]
Word = str | Path | int


class Failure(Exception):
    """A command failed, or the benchmark lacks an input."""


@dataclass
class Setup:
    scratch: Path
    large: list[Path]
    tree: Path | None
    only: list[str]
    scale: float
    keep: Path | None
    binaries: Path | None
    trees: list[Path]

    def scaled(self, amount: int, unit: int = 1) -> int:
        return max(1, round(amount * self.scale / unit)) * unit

    def large_files(self) -> list[Path]:
        if not self.large:
            raise Failure("name versions of a large file with --large")
        return self.large


def run(*words: Word) -> str:
    command = [str(word) for word in words]
    result = subprocess.run(command, capture_output=True, timeout=TIME_LIMIT, check=False)
    if result.returncode != 0:
        raise Failure(f"{' '.join(command)}: {(result.stderr + result.stdout)[-500:].decode(errors='replace')}")
    return result.stdout.decode(errors="replace")


def fio(path: Path, size: int, *options: str) -> None:
    """Writes are bytes that neither repeat nor compress, and differ from run to run."""
    seed = int.from_bytes(os.urandom(3))
    where = f"--directory={path}" if path.is_dir() else f"--filename={path}"
    fixed = ("--name=job", "--fallocate=none", "--refill_buffers", "--end_fsync=1")
    run("fio", *fixed, where, f"--size={size}", f"--randseed={seed}", *options)


def read_through(*paths: Path) -> None:
    for path in paths:
        run("dd", f"if={path}", "of=/dev/null", "bs=1M")


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def cpu_seconds() -> float:
    """What the whole machine has used so far, the kernel included."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


class Filesystem:
    """The bare disk; the others override what they must. `with` gives a new, empty one."""

    program = "mount"

    def __init__(self, setup: Setup) -> None:
        self.home = Path(tempfile.mkdtemp(dir=setup.scratch))
        self.data = self.home / "data"
        self.top = self.home / "top"
        self.cpu = 0.0  # of the last `writing` or `reading`

    def __enter__(self) -> Self:
        self.data.mkdir()
        self.top.mkdir()
        self.format()
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.home)

    def format(self) -> None:
        pass

    def attach(self) -> None:
        run("mount", "--bind", self.data, self.top)

    def detach(self) -> None:
        run("umount", self.top)

    @contextmanager
    def mounted(self) -> Iterator[None]:
        self.attach()
        try:
            yield
        finally:
            self.detach()

    def writing(self, action: Callable[[], object]) -> float:
        """The seconds until all that `action` wrote is on the disk, unmounting included."""
        with self.mounted():
            os.sync()
            began, cpu = time.perf_counter(), cpu_seconds()
            action()
        os.sync()
        self.cpu = cpu_seconds() - cpu
        return time.perf_counter() - began

    def reading(self, action: Callable[[], object]) -> float:
        """The seconds that `action` takes with every cache empty."""
        with self.mounted():
            drop_caches()
            cpu, taken = cpu_seconds(), seconds(action)
            self.cpu = cpu_seconds() - cpu
            return taken

    def disk_usage(self) -> int:
        # A file that vanishes under du makes it fail, but the sum is still good.
        usage = subprocess.run(["du", "-sB1", self.data], capture_output=True, check=False)
        return int(usage.stdout.split()[0])


class Oncefs(Filesystem):
    program = os.environ.get("ONCEFS", str(Path(__file__).resolve().parents[2] / "target/release/oncefs"))

    def __init__(self, setup: Setup, init: tuple[str, ...] = (), mount: tuple[str, ...] = ()) -> None:
        super().__init__(setup)
        self.init_flags, self.mount_flags = init, mount
        self.launcher: tuple[str, ...] = ()

    def format(self) -> None:
        self.command("init", self.data, *self.init_flags)

    def attach(self) -> None:
        run(*self.launcher, self.program, "mount", self.data, self.top, *self.mount_flags)

    def detach(self) -> None:
        self.command("umount", self.top)

    def command(self, *words: Word) -> str:
        return run(self.program, *words)

    def stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = json.loads(self.command("stats", self.data, "--json"))
        return stats

    def daemon(self) -> Path:
        """The running daemon's folder in /proc."""
        for process in Path("/proc").glob("[0-9]*"):
            try:
                if bytes(self.data) in (process / "cmdline").read_bytes().split(b"\0"):
                    return process
            except OSError:
                continue
        raise Failure("the daemon is not running")

    def peak_memory(self) -> int:
        """The most that the running daemon has had resident."""
        return int((self.daemon() / "status").read_text().split("VmHWM:")[1].split()[0]) * 1024


class Juicefs(Filesystem):
    """With a local folder for its objects, zstd, no trash, and no second cache on the same disk."""

    program = "juicefs"

    def format(self) -> None:
        storage = ("--storage=file", f"--bucket={self.data}/objects/", "--compress=zstd", "--trash-days=0")
        run("juicefs", "--no-agent", "format", *storage, f"sqlite3://{self.data}/db", "bench")

    def attach(self) -> None:
        quiet = ("--no-usage-report", "--no-syslog", "--metrics=127.0.0.1:0", f"--log={self.home}/log")
        tuning = ("--cache-size=0", "--backup-meta=0", "-o", "writeback_cache")
        run("juicefs", "--no-agent", "mount", "-d", *quiet, *tuning, f"sqlite3://{self.data}/db", self.top)

    def detach(self) -> None:
        run("juicefs", "--no-agent", "umount", self.top)


class Btrfs(Filesystem):
    """In the kernel, with zstd 3, on a loop device that bypasses the page cache."""

    program = "mkfs.btrfs"

    def format(self) -> None:
        run("truncate", "--size=32G", self.data / "disk")
        run("mkfs.btrfs", "--quiet", "--metadata=single", self.data / "disk")
        self.device = run("losetup", "--find", "--show", "--direct-io=on", self.data / "disk").strip()

    def attach(self) -> None:
        run("mount", "-o", "compress=zstd:3,noatime", self.device, self.top)

    def disk_usage(self) -> int:
        with self.mounted():
            return int(run("df", "-B1", "--output=used", self.top).split()[-1])

    def __exit__(self, *details: object) -> None:
        run("losetup", "--detach", self.device)
        super().__exit__(*details)


class ZfsFuse(Filesystem):
    """With deduplication and compression, on a sparse file."""

    program = "zfs-fuse"
    pool = "oncefs-bench"

    def format(self) -> None:
        flags = ["--no-daemon", "--no-kstat-mount", "--max-arc-size=1024"]
        self.daemon = subprocess.Popen(["zfs-fuse", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        time.sleep(3)
        run("truncate", "--size=32G", self.data / "vdev")
        properties = [word for it in ("dedup=on", "compression=on", "atime=off") for word in ("-O", it)]
        run("zpool", "create", "-m", self.top, *properties, self.pool, self.data / "vdev")
        self.detach()

    def attach(self) -> None:
        run("zpool", "import", "-d", self.data, self.pool)

    def detach(self) -> None:
        run("zpool", "export", self.pool)

    def __exit__(self, *details: object) -> None:
        self.daemon.terminate()
        self.daemon.wait()
        super().__exit__(*details)

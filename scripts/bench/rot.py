"""What a flipped bit in the database does to the answers that a mount gives."""

import errno
import os
import random
import shutil
import signal
import stat
import sys
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from harness import MIB, Failure, Oncefs, Setup, Table
from trees import Tree

LARGEST = 2 * MIB
PATIENCE = 60
# From best to worst. A flip counts under the worst that it led to.
OUTCOMES = ("right answers", "refused to mount", "EIO", "crashed or hung", "wrong answers")

Question = Callable[[Path], object]


def rot(setup: Setup) -> Table:
    """Each flip starts from a sound store."""
    outcomes: Counter[str] = Counter()
    found: Counter[str] = Counter()
    with Oncefs(setup) as fs:
        populate(fs)
        fs.mount_flags = ("-o", "ro")
        with fs.mounted():
            paths = [*walk(fs.top), *walk(fs.top / ".snapshots")]
            answers = [(question, path, question(path)) for path in paths for question in questions(path)]
        sound = fs.data.rename(fs.home / "sound")
        database = (sound / "meta.db").read_bytes()
        for _ in range(setup.scaled(1000)):
            bit, flipped = random.randrange(8 * len(database)), bytearray(database)
            flipped[bit // 8] ^= 1 << bit % 8
            shutil.copytree(sound, fs.data)
            (fs.data / "meta.db").write_bytes(flipped)
            outcome = examine(fs, answers)
            if OUTCOMES.index(outcome) > OUTCOMES.index("EIO"):
                print(f"bit {bit % 8} of byte {bit // 8}: {outcome}", file=sys.stderr)
            outcomes[outcome] += 1
            try:
                fs.command("check", fs.data)
            except Failure:
                found[outcome] += 1
            shutil.rmtree(fs.data)
    return {outcome: {"flips": outcomes[outcome], "found by check": found[outcome]} for outcome in OUTCOMES}


def populate(fs: Oncefs) -> None:
    """Some of everything that the database holds."""
    tree, chance = Tree(200), random.Random(0)
    with fs.mounted():
        tree.make(fs)
        for number in range(0, tree.files, 5):
            path = fs.top / tree.path(number)
            os.setxattr(path, "user.note", chance.randbytes(chance.randrange(200)))
            path.chmod(chance.randrange(0o1000))
            os.chown(path, chance.randrange(2000), chance.randrange(2000))
            (fs.top / f"symlink-{number}").symlink_to(tree.path(number))
            (fs.top / f"link-{number}").hardlink_to(path)
        with (fs.top / "sparse").open("wb") as sparse:
            for offset in range(0, LARGEST, 8192):
                os.pwrite(sparse.fileno(), chance.randbytes(1000), offset)
        fs.command("snapshot", "create", fs.top, "before")
        tree.change(fs, tree.files // 4, seed=0)
    fs.command("check", fs.data)


def walk(top: Path) -> list[Path]:
    return [top, *(Path(folder, name) for folder, folders, files in os.walk(top) for name in folders + files)]


def questions(path: Path) -> list[Question]:
    mode = path.lstat().st_mode
    return [attributes, xattrs, names if stat.S_ISDIR(mode) else os.readlink if stat.S_ISLNK(mode) else contents]


def attributes(path: Path) -> object:
    it = path.lstat()
    times = (it.st_atime_ns, it.st_mtime_ns, it.st_ctime_ns)
    return (it.st_ino, it.st_mode, it.st_uid, it.st_gid, it.st_nlink, it.st_size, it.st_blocks, times)


def xattrs(path: Path) -> object:
    return {it: os.getxattr(path, it, follow_symlinks=False) for it in os.listxattr(path, follow_symlinks=False)}


def names(path: Path) -> object:
    return sorted(os.listdir(path))


def contents(path: Path) -> object:
    # A flip may have made it a FIFO, or endless.
    if not stat.S_ISREG(path.lstat().st_mode):
        return None
    with path.open("rb") as file:
        return file.read(LARGEST + 1)


def examine(fs: Oncefs, answers: list[tuple[Question, Path, object]]) -> str:
    try:
        fs.attach()
    except Failure:
        return "refused to mount"
    watchdog = threading.Timer(PATIENCE, os.kill, (int(fs.daemon().name), signal.SIGKILL))
    watchdog.start()
    try:
        return max((judge(*answer) for answer in answers), key=OUTCOMES.index)
    finally:
        watchdog.cancel()
        fs.detach()


def judge(question: Question, path: Path, expected: object) -> str:
    try:
        return "right answers" if question(path) == expected else "wrong answers"
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            return "crashed or hung"
        # "No such file" is an answer too.
        return "EIO" if error.errno == errno.EIO else "wrong answers"

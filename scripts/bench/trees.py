"""Trees of many small files, and a night's changes to them."""

import os
import random
from pathlib import Path

from harness import Oncefs

FOLDER_FILES = 20
FOLDER_FOLDERS = 10
# The files that are really written. A larger tree is made of clones of them.
PART_FILES = 10_000


class Tree:
    """About `files` files under `tree` in a mount, known by their numbers."""

    def __init__(self, files: int) -> None:
        self.part_files = min(files, PART_FILES)
        self.parts = round(files / self.part_files)
        self.files = self.parts * self.part_files

    def path(self, number: int) -> Path:
        part, file = divmod(number, self.part_files)
        project, module = divmod(file // FOLDER_FILES, FOLDER_FOLDERS)
        return Path(f"tree/part-{part}/project-{project}/module-{module}/source-{file}.txt")

    def make(self, fs: Oncefs) -> None:
        chance = random.Random(0)
        for number in range(self.part_files):
            path = fs.top / self.path(number)
            if number % FOLDER_FILES == 0:
                path.parent.mkdir(parents=True)
            path.write_bytes(contents(chance))
        for part in range(1, self.parts):
            fs.command("clone", fs.top / "tree/part-0", fs.top / f"tree/part-{part}")

    def change(self, fs: Oncefs, count: int, seed: int) -> None:
        """Replaces random files as rsync does. A seed makes the same changes in any store."""
        chance = random.Random(f"change {seed}")
        for number in sorted(chance.sample(range(self.files), count)):
            path = fs.top / self.path(number)
            draft, old = path.with_name(f".{path.name}.{chance.randrange(16**6):06x}"), path.stat()
            draft.write_bytes(contents(chance))
            os.utime(draft, (old.st_atime, old.st_mtime + 1))
            draft.chmod(old.st_mode)
            draft.rename(path)


def contents(chance: random.Random) -> bytes:
    return chance.randbytes(chance.randrange(50, 1500)).hex().encode()

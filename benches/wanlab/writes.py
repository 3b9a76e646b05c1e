"""The scenarios in which people at a branch write over NFS."""

from __future__ import annotations

import random
import shutil
import string
import time
from pathlib import Path

from course import MIB, Figures, noise, same
from edges import OCEAN, Edges
from tools import PATIENCE_S, wait_for

SAVE_MIB = 10
FOLDERS = 20
# Across the link, unpacking takes three round trips for each file.
CLIENT_PATIENCE_S = 10 * PATIENCE_S


def small_files(top: Path, count: int) -> list[Path]:
    dice = random.Random(3)
    words = ["".join(dice.choices(string.ascii_lowercase, k=dice.randint(2, 10))) for _ in range(500)]
    files = [top / f"{n % FOLDERS:02}/{n:04}.txt" for n in range(count)]
    for file in files:
        size = dice.randint(512, 16 << 10)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(" ".join(dice.choices(words, k=size // 2))[:size])
    return files


class Writes(Edges):
    def write(self, variant: str, files: str = "1000") -> Figures:
        """longhaul serves from a cache at the branch. Ganesha serves the origin's folder across the link."""
        self.set_up_nfs()
        self.writer = self.build("nfs_writer")
        noise(self.source / "image.bin", SAVE_MIB)
        # Both servers squash root.
        self.source.chmod(0o777)
        # What the origin's folder must be in the end.
        self.wanted = self.work / "wanted"
        shutil.copytree(self.source, self.wanted)
        self.export(OCEAN, self.hq, writable=True)
        if variant == "unpack":
            return self.write_unpack(int(files))
        return {"save": self.write_save, "edit": self.write_edit}[variant]()

    def write_save(self) -> Figures:
        """A file is replaced by one that has nothing in common with it."""
        noise(file := self.wanted / "image.bin", SAVE_MIB, seed=2)
        return self.send("save", file, [file])

    def write_edit(self) -> Figures:
        """A file is replaced by one that differs in 100 bytes."""
        if self.name == "longhaul":
            # An editor reads the file first, which matters only to a cache.
            self.check_copy("read", "/image.bin")
            time.sleep(2)
        with (file := self.wanted / "image.bin").open("r+b") as edited:
            edited.seek(SAVE_MIB * MIB // 2)
            edited.write(random.Random(2).randbytes(100))
        return self.send("save", file, [file])

    def write_unpack(self, count: int) -> Figures:
        top = self.wanted / "unpacked"
        return self.send("unpack", top, small_files(top, count)) | {"files": count}

    def send(self, job: str, local: Path, files: list[Path]) -> Figures:
        """Runs the client, and then waits until the origin has the files."""
        awaited = [(self.source / file.relative_to(self.wanted), file.read_bytes()) for file in files]

        def arrived() -> bool:
            try:
                while awaited and awaited[-1][0].read_bytes() == awaited[-1][1]:
                    awaited.pop()
            except FileNotFoundError:
                pass
            return not awaited

        before = self.lab.carried(self.branch, self.hq)[0]
        client = self.branch.run(self.writer, self.url, job, local, local.name, timeout=CLIENT_PATIENCE_S)
        start, end = map(float, client.stdout.split())
        wait_for(arrived, step=0.02)
        figures = {
            "seconds": round(end - start, 3),
            "at_origin_seconds": round(time.monotonic() - start, 3),
            "to_origin_bytes": self.lab.carried(self.branch, self.hq)[0] - before,
        }
        # The temporary name may outlast the arrival of the bytes.
        wait_for(lambda: not (self.source / "saving.tmp").exists())
        same(self.wanted, self.source)
        return figures

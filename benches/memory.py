#!/usr/bin/env python3
"""Peak resident memory of two agents while one dense, incompressible file crosses loopback.

    LONGHAUL=target/release/longhaul benches/memory.py --gib 20

Prints one JSON line. Exits 1 if the copy differs or an agent passes the limit. It needs no root,
and room for the file and its copy.
"""

from __future__ import annotations

import argparse
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LONGHAUL = os.environ.get("LONGHAUL", "longhaul")
MIB = 1 << 20
LIMIT_MIB = 200
SPARE_DISK_MIB = 512
START_S = 20
SYNC_S = 3600


class Agent:
    def __init__(self, work: Path, name: str) -> None:
        self.name, self.home = name, work / f"{name}.home"
        self.cli("init", "--name", name)
        self.id = self.cli("id").strip()

    def cli(self, *argv: str) -> str:
        command = [LONGHAUL, "--home", str(self.home), *argv]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    @contextmanager
    def running(self, tables: str) -> Iterator[int]:
        """Runs the agent with these tables in its configuration, and gives its pid."""
        (self.home / "longhaul.toml").write_text(f'name = "{self.name}"\nlisten = "127.0.0.1:0"\n{tables}')
        with subprocess.Popen([LONGHAUL, "--home", self.home, "run"]) as process:
            try:
                yield process.pid
            finally:
                process.kill()

    def address(self) -> str:
        """Where the agent listens, once it has started."""
        deadline = time.monotonic() + START_S
        while True:
            try:
                return str(json.loads(self.cli("status", "--json"))["listen"])
            except subprocess.CalledProcessError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def sync(self) -> float:
        """The seconds until the agent's share is up to date."""
        start = time.monotonic()
        self.address()
        self.cli("sync", "data", "--timeout", f"{SYNC_S}s")
        return round(time.monotonic() - start, 2)


def peak_mib(pid: int) -> float:
    """The kernel's own high-water mark, which misses no peak as sampling could."""
    (kib,) = re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return round(int(kib) / 1024, 1)


def measure(work: Path, mib: int) -> dict[str, float]:
    source, mirror, dice = work / "source", work / "mirror", random.Random(1)
    source.mkdir()
    with (source / "image.bin").open("wb") as file:
        for _ in range(mib):
            file.write(dice.randbytes(MIB))
    hq, branch = Agent(work, "hq"), Agent(work, "branch")
    publish = f'[peers.branch]\nid = "{branch.id}"\n[publish.data]\npath = "{source}"\nto = ["branch"]\n'
    with hq.running(publish) as origin_pid:
        figures = {"mib": mib, "index_s": hq.sync()}
        peer = f'[peers.hq]\nid = "{hq.id}"\naddress = "{hq.address()}"\n'
        with branch.running(f'{peer}[subscribe.data]\nfrom = "hq"\nmirror = "{mirror}"\n') as mirror_pid:
            figures["seconds"] = branch.sync()
            figures |= {"origin_peak_mib": peak_mib(origin_pid), "mirror_peak_mib": peak_mib(mirror_pid)}
    subprocess.run(["cmp", source / "image.bin", mirror / "image.bin"], check=True, capture_output=True, text=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gib", type=float, default=20, help="the file's size (default: 20)")
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where to work (default: /var/tmp)")
    options = parser.parse_args()
    if not 0 < options.gib < float("inf"):
        parser.error("--gib must be a positive number")
    if not options.dir.is_dir():
        parser.error(f"{options.dir} is not a folder")
    if shutil.which(LONGHAUL) is None:
        parser.error(f"cannot run {LONGHAUL}; set LONGHAUL to the binary's path")
    mib = max(1, round(options.gib * 1024))
    needed_mib = 2 * mib + SPARE_DISK_MIB
    if shutil.disk_usage(options.dir).free < needed_mib * MIB:
        parser.error(f"{options.dir} has less than {needed_mib} MiB free; choose another place with --dir")
    try:
        with tempfile.TemporaryDirectory(prefix="longhaul-memory-", dir=options.dir.resolve()) as work:
            figures = measure(Path(work), mib)
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error}\n{error.stdout}{error.stderr}")
    print(json.dumps(figures))
    if max(figures["origin_peak_mib"], figures["mirror_peak_mib"]) >= LIMIT_MIB:
        sys.exit(f"an agent used {LIMIT_MIB} MiB or more")


if __name__ == "__main__":
    main()

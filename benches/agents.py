"""Agents on loopback, for the benchmarks that need no lab."""

from __future__ import annotations

import json
import os
import random
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

LONGHAUL = os.environ.get("LONGHAUL", "longhaul")
MIB = 1 << 20
START_S = 20
SYNC_S = 3600


def write_noise(path: Path, mib: int) -> None:
    path.parent.mkdir(exist_ok=True)
    dice = random.Random(1)
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(dice.randbytes(MIB))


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
        quiet = {"LONGHAUL_LOG": "warn"} | dict(os.environ)
        with subprocess.Popen([LONGHAUL, "--home", self.home, "run"], env=quiet) as process:
            try:
                yield process.pid
            finally:
                process.kill()

    def status(self) -> Any:
        """It waits for the agent to start."""
        deadline = time.monotonic() + START_S
        while True:
            try:
                return json.loads(self.cli("status", "--json"))
            except subprocess.CalledProcessError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def sync(self) -> float:
        """The seconds until the agent's share is up to date."""
        start = time.monotonic()
        self.status()
        self.cli("sync", "data", "--timeout", f"{SYNC_S}s")
        return round(time.monotonic() - start, 2)

    def publishing(self, folder: Path, *readers: Agent) -> str:
        peers = "".join(f'[peers.{reader.name}]\nid = "{reader.id}"\n' for reader in readers)
        return f'{peers}[publish.data]\npath = "{folder}"\nto = ["*"]\n'

    def subscribing(self, origin: Agent, mirror: Path) -> str:
        peer = f'[peers.{origin.name}]\nid = "{origin.id}"\naddress = "{origin.status()["listen"]}"\n'
        return f'{peer}[subscribe.data]\nfrom = "{origin.name}"\nmirror = "{mirror}"\n'

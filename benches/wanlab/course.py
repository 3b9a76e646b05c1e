"""What every scenario has: a lab, a source folder, a tool, and ways to time and check a copy."""

from __future__ import annotations

import random
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tools import TOOLS, Longhaul, Tool
from wanlab import Host, Lab, Link

MIB = 1 << 20
Figures = dict[str, Any]


def noise(path: Path, mib: int, seed: int = 1) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    source = random.Random(seed)
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(source.randbytes(MIB))


def floor(mib: float, mbit: float, loss: float) -> float:
    return round(mib * MIB * 8 / (mbit * 1e6 * (1 - loss)), 2)


def timed(job: Callable[[], object], digits: int = 2) -> float:
    start = time.monotonic()
    job()
    return round(time.monotonic() - start, digits)


def same(a: Path, b: Path) -> None:
    subprocess.run(
        ["diff", "-rq", "--no-dereference", "-x", ".stfolder", "-x", ".longhaul", a, b],
        check=True,
        capture_output=True,
        text=True,
        errors="replace",
    )


class Course:
    def __init__(self, lab: Lab, work: Path, tool: str) -> None:
        self.lab, self.work, self.source = lab, work, work / "source"
        self.name, _, self.tcp = tool.partition("/")

    def tool(self, origin: Host, *others: Host) -> Tool:
        folders = {origin: self.source} | {host: self.work / host.name for host in others}
        return TOOLS[self.name](folders, self.work, self.tcp or "cubic")

    def longhaul(self, origin: Host, *others: Host) -> Longhaul:
        tool = self.tool(origin, *others)
        assert isinstance(tool, Longhaul)
        return tool

    def pair(self, link: Link) -> tuple[Tool, Host, Host]:
        hq, branch = self.lab.host("hq"), self.lab.host("branch")
        self.lab.link(hq, branch, link)
        return self.tool(hq, branch), hq, branch

    def transfer(self, tool: Tool, hq: Host, branch: Host) -> Figures:
        before = self.lab.sent(hq) + self.lab.sent(branch)
        figures = {"index_s": timed(lambda: tool.offer(hq)), "seconds": timed(lambda: tool.pull(branch, [hq]))}
        figures["wire_mib"] = round((self.lab.sent(hq) + self.lab.sent(branch) - before) / MIB, 3)
        same(self.source, tool.folders[branch])
        return figures

"""The scenarios about rate limits, priorities and fairness."""

from __future__ import annotations

import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from random import Random

from course import Course, Figures, noise, same, timed
from tools import LONGHAUL, Agent, together
from wanlab import Host, Link

CAP_MBIT = 20
CAP_LINK = Link(200, 80, 0.02)
LIMIT = f'[bandwidth]\nrate = "{CAP_MBIT} Mbit/s"\n'
URGENT_BYTES = 64 << 10
URGENT_FILES = 15


class Limits(Course):
    def against_cap(self, job: Callable[[], object], senders: list[Host], receiver: Host) -> Figures:
        """Each second of what the senders put on their links, lost packets included, as a share of the cap."""
        marks: list[tuple[float, int]] = []
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(job)
            while not running.done():
                marks.append((time.monotonic(), sum(self.lab.carried(host, receiver)[0] for host in senders)))
                time.sleep(0.25)
            running.result()
        rates = [(b[1] - a[1]) * 8e-6 / (b[0] - a[0]) / CAP_MBIT for a, b in zip(marks, marks[4:], strict=False)]
        return {"median_of_cap": round(statistics.median(rates), 3), "worst_second_of_cap": round(max(rates), 3)}

    def cap(self, variant: str = "") -> Figures:
        """A limit at the receiver of a faster, lossy link; or at its sender; or with UDP blocked."""
        if variant == "origins":
            return self.cap_origins()
        noise(self.source / "image.bin", 40)
        tool, hq, branch = self.pair(replace(CAP_LINK, udp=variant != "tcp"))
        for host in (hq, branch) if variant == "tcp" else ():
            host.tcp("bbr")
        tool.limit(hq if variant == "sender" else branch, CAP_MBIT)
        tool.offer(hq)
        figures = self.against_cap(lambda: tool.pull(branch, [hq]), [hq], branch)
        same(self.source, tool.folders[branch])
        return figures

    def cap_origins(self) -> Figures:
        """One limit over three origins, of which one is slower than its third, and which finish one by one."""
        branch = Agent(self.lab.host("branch"), self.work)
        links = {"east": (Link(100, 40, 0.001), 30), "hq": (CAP_LINK, 14), "west": (Link(4, 300, 0.02), 6)}
        origins = {name: Agent(self.lab.host(name), self.work) for name in links}
        tables = LIMIT
        for name, (link, mib) in links.items():
            noise(self.source / name / "image.bin", mib, seed=mib)
            self.lab.link(origins[name].host, branch.host, link)
            origins[name].configure([], [branch], f'[publish.{name}]\npath = "{self.source / name}"\nto = ["*"]\n')
            origins[name].start()
            origins[name].cli("sync", name)
            tables += f'[subscribe.{name}]\nfrom = "{name}"\nmirror = "{self.work / "copy" / name}"\n'
        branch.configure(list(origins.values()), [], tables)

        def pull() -> None:
            branch.start()
            together([partial(branch.cli, "sync", name) for name in links])

        figures = self.against_cap(pull, [origin.host for origin in origins.values()], branch.host)
        same(self.source, self.work / "copy")
        return figures

    def urgent(self, variant: str) -> Figures:
        """`fetch` of new 64 KiB files, one at a time, while bulk work fills the link or a limit.

        The time runs from starting the command until it has ended, with the file synced to disk.
        """
        link = {"link": Link(50, 80, queue_ms=200), "cap": Link(200, 80), "lossy": CAP_LINK}[variant]
        mbit = link.mbit if variant == "link" else CAP_MBIT
        noise(self.source / "image.bin", int(mbit * 6))
        hq, branch = self.lab.host("hq"), self.lab.host("branch")
        self.lab.link(hq, branch, link)
        tool = self.longhaul(hq, branch)
        tool.extra[branch] = "" if variant == "link" else LIMIT
        tool.offer(hq)
        agent, dice, times = tool.start(branch, [hq]), Random(3), []
        time.sleep(4)
        for name in (f"urgent{n}.bin" for n in range(URGENT_FILES)):
            content = dice.randbytes(URGENT_BYTES)
            (self.work / name).write_bytes(content)
            (self.work / name).rename(self.source / name)
            # Old enough for the origin to publish when asked, and too new for it to have done so unasked.
            time.sleep(0.3)
            # The control socket is a file, so the command needs no namespace.
            fetch = [LONGHAUL, "--home", str(agent.home), "fetch", f"data/{name}"]
            times.append(1e3 * timed(partial(subprocess.run, fetch, check=True, capture_output=True, text=True), 4))
            assert (tool.folders[branch] / name).read_bytes() == content
            time.sleep(dice.random())
        assert not (tool.folders[branch] / "image.bin").exists(), "the bulk work ended too soon"
        target = 2 * link.rtt_ms + URGENT_BYTES * 8e-3 / mbit + 50
        figures = {"median_ms": statistics.median(times), "worst_ms": max(times), "target_ms": target}
        return {name: round(value, 1) for name, value in figures.items()}

    def fair(self, variant: str = "") -> Figures:
        """Three branches, 10 to 250 ms away, that start a second apart, on one 30 Mbit/s uplink or limit."""
        noise(self.source / "image.bin", 128)
        hq = self.lab.host("hq", up_mbit=0 if variant else 30, queue_ms=100)
        branches = [self.lab.host(f"branch{n}") for n in range(3)]
        for branch, link in zip(branches, (Link(0, 10), Link(0, 80, 0.001), Link(0, 250, 0.01)), strict=True):
            self.lab.link(hq, branch, link)
        tool = self.longhaul(hq, *branches)
        if variant:
            tool.limit(hq, 30)
        tool.offer(hq)
        for branch in branches:
            tool.start(branch, [hq])
            time.sleep(1)
        time.sleep(5)
        before = [self.lab.carried(hq, branch)[1] for branch in branches]
        time.sleep(15)
        mbit = [(self.lab.carried(hq, host)[1] - then) * 8e-6 / 15 for host, then in zip(branches, before, strict=True)]
        figures = {f"branch{n}_mbit": rate for n, rate in enumerate(mbit)} | {"least_of_most": min(mbit) / max(mbit)}
        return {name: round(value, 2) for name, value in figures.items()}

"""The scenarios in which sites help each other: several sources, relays, chains and meshes."""

from __future__ import annotations

import subprocess
import time
from functools import partial
from itertools import combinations, pairwise, permutations
from random import Random

from course import MIB, Figures, floor, noise, same, timed
from limits import CAP_LINK, CAP_MBIT, Limits
from tools import Tool, together
from wanlab import Host, Link

RELAY_MIB = 128
IDLE_FILES = 5000
IDLE_S = 60


class Relays(Limits):
    def check(self, tool: Tool, hosts: list[Host]) -> None:
        for host in hosts:
            same(self.source, tool.folders[host])

    def copies(self, hq: Host, mib: int) -> Figures:
        return {"hq_copies": round(self.lab.sent(hq) / MIB / mib, 2)}

    def holders(self, east: Link, hq: Link, west: Link) -> tuple[Tool, list[Host], Host]:
        """The origin and two complete mirrors, each with the link of its name to a branch that has nothing."""
        origin, first, second, branch = map(self.lab.host, ("hq", "east", "west", "branch"))
        tool = self.tool(origin, first, second, branch)
        tool.offer(origin)
        for mirror in (first, second):
            self.lab.link(origin, mirror, Link(0, 1))
            tool.pull(mirror, [origin])
            tool.offer(mirror)
        links = {first: east, origin: hq, second: west}
        for holder, link in links.items():
            self.lab.link(holder, branch, link)
        return tool, list(links), branch

    def sources(self) -> Figures:
        """Three unequal holders of one file, one receiver."""
        noise(self.source / "image.bin", 400)
        links = (Link(100, 40, 0.001), Link(50, 150, 0.01), Link(10, 300, 0.02))
        tool, holders, branch = self.holders(*links)
        seconds = timed(lambda: tool.pull(branch, holders))
        self.check(tool, [branch])
        return {"seconds": seconds, "floor_s": floor(400, sum(k.mbit * (1 - k.loss) for k in links), 0)}

    def cap(self, variant: str = "") -> Figures:
        return self.cap_holders() if variant == "holders" else super().cap(variant)

    def cap_holders(self) -> Figures:
        """One limit over three holders of one file, of which one is slower than its third."""
        noise(self.source / "image.bin", 40)
        tool, holders, branch = self.holders(Link(100, 40, 0.001), CAP_LINK, Link(4, 300, 0.02))
        tool.limit(branch, CAP_MBIT)
        figures = self.against_cap(lambda: tool.pull(branch, holders), holders, branch)
        self.check(tool, [branch])
        return figures

    def region(self, hq_up_mbit: float = 50, trunk_mbit: float = 0, direct_mbit: float = 0) -> list[Host]:
        """Headquarters across an ocean, a regional office, and three branches near that, in this order."""
        hq, regional = self.lab.host("hq", up_mbit=hq_up_mbit, queue_ms=150), self.lab.host("regional")
        branches = [self.lab.host(f"branch{n}") for n in range(3)]
        self.lab.link(hq, regional, Link(trunk_mbit, 150, 0.01))
        for branch in branches:
            self.lab.link(hq, branch, Link(direct_mbit, 160, 0.01))
            self.lab.link(regional, branch, Link(60, 10, 0.001))
        return [hq, regional, *branches]

    def relay(self, variant: str = "", folder: str = "") -> Figures:
        """Headquarters on a 50 Mbit/s uplink across an ocean, a regional office, three branches."""
        if variant == "tree":
            return self.relay_tree(folder)
        noise(self.source / "image.bin", RELAY_MIB)
        figures = {"": self.relay_mirror, "cache": self.relay_cache, "slow": self.relay_slow}[variant]()
        return figures | {"floor_s": floor(RELAY_MIB, 50, 0.01)} | self.copies(self.lab.hosts[0], RELAY_MIB)

    def relay_mirror(self) -> Figures:
        hq, regional, *branches = self.region()
        tool = self.tool(hq, regional, *branches)
        tool.offer(hq)
        seconds = timed(lambda: tool.spread(regional, branches))
        self.check(tool, [regional, *branches])
        return {"seconds": seconds}

    def relay_cache(self) -> Figures:
        """The regional office keeps no mirror, and has room for a quarter of the file."""
        hq, regional, *branches = self.region()
        tool = self.longhaul(hq, regional, *branches)
        tool.only_cache(regional, 32)
        tool.offer(hq)
        seconds = timed(lambda: tool.spread(regional, branches))
        self.check(tool, branches)
        return {"seconds": seconds}

    def relay_slow(self) -> Figures:
        """The regional office has 4 Mbit/s to headquarters, and each branch 50 of its own. Only they are timed."""
        hq, regional, *branches = self.region(hq_up_mbit=0, trunk_mbit=4, direct_mbit=50)
        tool = self.longhaul(hq, regional, *branches)
        tool.offer(hq)
        pulls = [partial(tool.pull, branch, [hq, regional]) for branch in branches]
        seconds = timed(lambda: together([partial(tool.start, regional, [hq]), *pulls]))
        self.check(tool, branches)
        return {"seconds": seconds}

    def relay_tree(self, folder: str) -> Figures:
        """A real folder. `direct_mib` is the part of `hq_mib` that went round the regional office."""
        subprocess.run(["cp", "-a", folder, self.source], check=True)
        hq, regional, *branches = self.region()
        tool = self.tool(hq, regional, *branches)
        figures = {"index_s": timed(lambda: tool.offer(hq)), "seconds": timed(lambda: tool.spread(regional, branches))}
        self.check(tool, [regional, *branches])
        direct = sum(self.lab.carried(hq, branch)[0] for branch in branches)
        return figures | {"hq_mib": round(self.lab.sent(hq) / MIB, 3), "direct_mib": round(direct / MIB, 3)}

    def chain(self) -> Figures:
        """Four hops, where each site reaches only its neighbours. The floor is that of one hop."""
        mib, link = 128, Link(50, 80, 0.005)
        noise(self.source / "image.bin", mib)
        hq, *sites = (self.lab.host(name) for name in ("hq", "site1", "site2", "site3", "site4"))
        for near, far in pairwise([hq, *sites]):
            self.lab.link(near, far, link)
        tool = self.tool(hq, *sites)
        tool.offer(hq)
        seconds = timed(lambda: tool.pass_along(sites))
        self.check(tool, sites)
        return {"seconds": seconds, "floor_s": floor(mib, link.mbit, link.loss)} | self.copies(hq, mib)

    def mesh(self, variant: str = "") -> Figures:
        """Eight branches that all dial each other, behind an origin with a 20 Mbit/s uplink.

        When they are far, each is nearer to the origin than to the others, and has a 50 Mbit/s uplink.
        """
        mib, (between, up_mbit) = 50, (Link(100, 200), 50) if variant == "far" else (Link(100, 20), 0)
        noise(self.source / "image.bin", mib)
        hq = self.lab.host("hq", up_mbit=20, queue_ms=100)
        branches = [self.lab.host(f"branch{n}", up_mbit=up_mbit, queue_ms=100) for n in range(8)]
        for branch in branches:
            self.lab.link(hq, branch, Link(0, 100))
        for one, other in combinations(branches, 2):
            self.lab.link(one, other, between)
        tool = self.tool(hq, *branches)
        tool.offer(hq)
        pulls = [partial(tool.pull, one, [hq, *(other for other in branches if other is not one)]) for one in branches]
        seconds = timed(lambda: together(pulls))
        self.check(tool, branches)
        return {"seconds": seconds, "floor_s": floor(mib, 20, 0)} | self.copies(hq, mib)

    def idle(self, variant: str = "") -> Figures:
        """IP bytes a minute from each of three agents to each other one, when all hold everything."""
        dice = Random(4)
        self.source.mkdir()
        for n in range(IDLE_FILES):
            # Some are large enough to be announced one by one.
            (self.source / f"{n}.bin").write_bytes(dice.randbytes(300 << 10 if n % 50 == 0 else 1 << 10))
        hq, regional, branch = hosts = [self.lab.host(name) for name in ("hq", "regional", "branch")]
        for one, other, rtt_ms in ((hq, regional, 80), (hq, branch, 90), (regional, branch, 10)):
            self.lab.link(one, other, Link(200, rtt_ms, udp=variant != "tcp"))
        tool = self.longhaul(*hosts)
        tool.offer(hq)
        tool.spread(regional, [branch])
        self.check(tool, [regional, branch])
        time.sleep(10)
        before = {pair: self.lab.carried(*pair)[0] for pair in permutations(hosts, 2)}
        time.sleep(IDLE_S)
        figures = {
            f"{one.name}_to_{other.name}": (self.lab.carried(one, other)[0] - then) * 60 // IDLE_S
            for (one, other), then in before.items()
        }
        return figures | {"worst_bytes_a_minute": max(figures.values())}

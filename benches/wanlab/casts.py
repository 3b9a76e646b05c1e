"""The scenarios in which one transmission serves many receivers."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable
from functools import partial

from course import MIB, Figures, floor, noise, same, timed
from limits import CAP_MBIT
from relays import Relays
from tools import PATIENCE_S, Longhaul, together, wait_for
from wanlab import Host, Link

CAST_MIB = 96
CAST_MBIT = 50
CAST_LINK = Link(0, 100, 0.02)


class Casts(Relays):
    def cast(self, variant: str = "", folder: str = "") -> Figures:
        """Receivers behind one uplink, each losing 2% on its own."""
        if variant == "tree":
            return self.cast_tree(folder)
        if variant == "32":
            # At the full rate, two cores cannot deliver every packet 32 times and also run the receivers.
            return self.cast_file(32, 40, 20)
        plain = partial(self.cast_file, 8, CAST_MIB, CAST_MBIT)
        others = {"stragglers": self.cast_stragglers, "congested": self.cast_congested, "capped": self.cast_capped}
        return others.get(variant, plain)()

    def audience(self, count: int, mbit: float) -> tuple[Host, list[Host]]:
        hq = self.lab.host("hq", up_mbit=mbit, queue_ms=100)
        sites = [self.lab.host(f"site{n}") for n in range(count)]
        for site in sites:
            self.lab.link(hq, site, CAST_LINK)
            (self.work / site.name).mkdir()
        return hq, sites

    def caster(self, hq: Host, sites: list[Host], mbit: float) -> Longhaul:
        tool = self.longhaul(hq, *sites)
        tool.extra[hq] = f'[multicast]\ngroup = "239.47.47.1:4748"\nrate = "{0.98 * mbit:g} Mbit/s"\n'
        tool.offer(hq)
        return tool

    def result(self, send: Callable[[], object], hq: Host, sites: list[Host], mib: int, mbit: float) -> Figures:
        seconds = timed(send)
        for site in sites:
            same(self.source, self.work / site.name)
        return {"seconds": seconds, "floor_s": floor(mib, mbit, CAST_LINK.loss)} | self.copies(hq, mib)

    def cast_file(self, count: int, mib: int, mbit: float) -> Figures:
        noise(self.source / "image.bin", mib)
        hq, sites = self.audience(count, mbit)
        prepare = {"longhaul": self.cast_longhaul, "uftp": self.cast_uftp, "udpcast": self.cast_udpcast}[self.name]
        return self.result(prepare(hq, sites, mbit), hq, sites, mib, mbit)

    def cast_congested(self) -> Figures:
        """The cast is set to two and a half times what the uplink carries."""
        noise(self.source / "image.bin", 40)
        hq, sites = self.audience(8, 20)
        return self.result(self.cast_longhaul(hq, sites, CAST_MBIT), hq, sites, 40, 20)

    def cast_capped(self) -> Figures:
        """Every receiver has a limit of its own, under the cast's rate."""
        noise(self.source / "image.bin", 40)
        hq, sites = self.audience(8, CAST_MBIT)
        tool = self.caster(hq, sites, CAST_MBIT)
        for site in sites:
            tool.limit(site, CAP_MBIT)
        figures = self.against_cap(partial(pull_all, tool, hq, sites), [hq], sites[0])
        self.check(tool, sites)
        return figures | self.copies(hq, 40)

    def cast_tree(self, folder: str) -> Figures:
        """A real folder, to three receivers."""
        subprocess.run(["cp", "-a", folder, self.source], check=True)
        hq, sites = self.audience(3, CAST_MBIT)
        seconds = timed(self.cast_longhaul(hq, sites, CAST_MBIT))
        for site in sites:
            same(self.source, self.work / site.name)
        return {"seconds": seconds, "hq_mib": round(self.lab.sent(hq) / MIB, 3)}

    def cast_stragglers(self) -> Figures:
        """Four more receivers: one hears no multicast, one is 6 s late, one loses 20%, and one is killed after 8 s.

        `seconds` is for the other eight. Each straggler has its own time, and the MiB that the cast brought it.
        """
        noise(self.source / "image.bin", CAST_MIB)
        hq, sites = self.audience(12, CAST_MBIT)
        *healthy, deaf, late, lossy, restarted = sites
        deaf.run("ip", "link", "add", "void", "up", "type", "veth")
        deaf.run("ip", "route", "replace", "224.0.0.0/4", "dev", "void")
        self.lab.link(hq, lossy, Link(0, 100, 0.2))
        tool = self.caster(hq, sites, CAST_MBIT)
        figures: Figures = {}

        def cast_mib(site: Host) -> float:
            share = json.loads(tool.agents[site].cli("status", "--json").stdout)["shares"][0]
            return float(share["counters"]["cast_bytes"] / MIB)

        def join_late() -> float:
            time.sleep(6)
            return 0

        def restart() -> float:
            agent = tool.start(restarted, [hq])
            time.sleep(8)
            before = cast_mib(restarted)
            agent.process.kill()
            agent.process.wait()
            agent.start()
            return before

        def straggle(name: str, site: Host, prelude: Callable[[], float] = float) -> None:
            began, before = time.monotonic(), prelude()
            tool.pull(site, [hq])
            figures[f"{name}_s"] = round(time.monotonic() - began, 2)
            figures[f"{name}_cast_mib"] = round(before + cast_mib(site), 1)

        together(
            [
                lambda: figures.update(seconds=timed(partial(pull_all, tool, hq, healthy))),
                partial(straggle, "deaf", deaf),
                partial(straggle, "late", late, join_late),
                partial(straggle, "lossy", lossy),
                partial(straggle, "restarted", restarted, restart),
            ]
        )
        self.check(tool, sites)
        return figures | {"floor_s": floor(CAST_MIB, CAST_MBIT, CAST_LINK.loss)} | self.copies(hq, CAST_MIB)

    def cast_longhaul(self, hq: Host, sites: list[Host], mbit: float) -> Callable[[], object]:
        return partial(pull_all, self.caster(hq, sites, mbit), hq, sites)

    def cast_uftp(self, hq: Host, sites: list[Host], mbit: float) -> Callable[[], object]:
        for site in sites:
            site.start("uftpd", "-d", "-I", site.ip, "-B", 4 * MIB, "-D", self.work / site.name)
        time.sleep(1)
        members = ",".join(site.ip for site in sites)
        return lambda: hq.run(
            "uftp",
            "-I",
            hq.ip,
            "-R",
            round(mbit * 940),
            "-b",
            1400,
            "-r",
            0.1,
            "-H",
            members,
            self.source / "image.bin",
            timeout=PATIENCE_S,
        )

    def cast_udpcast(self, hq: Host, sites: list[Host], mbit: float) -> Callable[[], object]:
        common = ("--nokbd", "--interface", "wan0", "--mcast-rdv-address", "239.47.47.1")

        def send() -> None:
            receivers = [
                site.start("udp-receiver", *common, "--file", self.work / site.name / "image.bin") for site in sites
            ]
            time.sleep(0.2)
            hq.run(
                "udp-sender",
                *common,
                "--full-duplex",
                "--fec",
                "8x6/128",
                "--max-bitrate",
                f"{round(mbit * 960)}k",
                "--min-receivers",
                len(sites),
                "--rexmit-hello-interval",
                200,
                "--file",
                self.source / "image.bin",
                timeout=PATIENCE_S,
            )
            wait_for(lambda: all(receiver.poll() is not None for receiver in receivers), 10)

        return send


def pull_all(tool: Longhaul, hq: Host, sites: list[Host]) -> None:
    together([partial(tool.pull, site, [hq]) for site in sites])

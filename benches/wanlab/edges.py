"""The scenarios in which people at a branch read over NFS."""

from __future__ import annotations

import statistics
import subprocess
import time
from pathlib import Path

from casts import Casts
from course import MIB, Figures, noise, same
from tools import PATIENCE_S, wait_for
from wanlab import PROFILES, Host, Link

OCEAN = PROFILES["ocean"]
FIRST_READS = 15
COLD_MIB = 400
WARM_MIB = 1024
GANESHA = """
NFS_CORE_PARAM {{ Protocols = 3; MNT_Port = 20048; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
    Bind_addr = 0.0.0.0; mount_path_pseudo = true; }}
NFSV4 {{ Graceless = true; }}
EXPORT {{ Export_Id = 1; Path = "{path}"; Pseudo = /data; Access_Type = {access}; SecType = sys;
    FSAL {{ Name = VFS; }} }}
"""


class Edges(Casts):
    def edge(self, variant: str, folder: str = "") -> Figures:
        """longhaul serves from a cache at the branch. Ganesha serves the origin's folder: across the link, or on the
        branch's loopback for warm reads."""
        self.set_up_nfs()
        if variant == "list":
            return self.edge_list(folder)
        return {"first": self.edge_first, "cold": self.edge_cold, "warm": self.edge_warm}[variant]()

    def set_up_nfs(self) -> None:
        self.work.chmod(0o755)
        self.client = self.build("nfs_client")
        self.hq, self.branch = self.lab.host("hq"), self.lab.host("branch")

    def build(self, name: str) -> Path:
        subprocess.run(
            ["cc", "-O2", "-o", self.work / name, Path(__file__).with_name(f"{name}.c"), "-lnfs"], check=True
        )
        return self.work / name

    def export(self, link: Link, ganesha_at: Host, writable: bool = False) -> None:
        self.lab.link(self.hq, self.branch, link)
        self.url = (
            self.export_longhaul(writable) if self.name == "longhaul" else self.export_ganesha(ganesha_at, writable)
        )
        # Until the link is quiet.
        time.sleep(2)

    def export_longhaul(self, writable: bool) -> str:
        tool = self.longhaul(self.hq, self.branch)
        if writable:
            # This continues the origin's [publish.data] table.
            tool.extra[self.hq] = f'writers = ["{self.branch.name}"]\n'
        tool.only_cache(self.branch, 4096)
        tool.extra[self.branch] += "[nfs]\n"
        tool.offer(self.hq)
        tool.pull(self.branch, [self.hq])
        return "nfs://127.0.0.1/data?nfsport=2049&mountport=2049"

    def export_ganesha(self, host: Host, writable: bool) -> str:
        self.hq.tcp(self.tcp or "cubic")
        if writable:
            # The sender's congestion control is the one that counts.
            self.branch.tcp(self.tcp or "cubic")
        config = self.work / "ganesha.conf"
        config.write_text(GANESHA.format(path=self.source, access="RW" if writable else "RO"))
        # With a /run of their own, so that neither meets another on this machine.
        daemons = f"mount -t tmpfs run /run; mkdir /run/rpcbind; rpcbind -f & sleep 1; ganesha.nfsd -F -f {config}"
        host.start("unshare", "--mount", "sh", "-c", f"{daemons} -L {self.work}/ganesha.log -p /run/ganesha.pid")
        wait_for(lambda: ":20048" in host.run("ss", "-ltn").stdout, 20)
        return f"nfs://{'127.0.0.1' if host is self.branch else host.ip}/data?nfsport=2049&mountport=20048"

    def nfs(self, *job: object) -> tuple[float, int]:
        seconds, count = self.branch.run(self.client, self.url, *job, timeout=PATIENCE_S).stdout.split()
        return float(seconds), int(count)

    def check_copy(self, *job: object) -> float:
        seconds, _ = self.nfs(*job, copy := self.work / "copy")
        same(self.source / "image.bin", copy)
        return seconds

    def edge_first(self) -> Figures:
        """From the look-up to the first 4 KiB, of files of 16 MiB that nobody has read, on an idle link."""
        for n in range(FIRST_READS):
            noise(self.source / f"{n}.bin", 16, seed=n)
        self.export(OCEAN, self.hq)
        times = []
        for n in range(FIRST_READS):
            times.append(round(1e3 * self.nfs("first", f"/{n}.bin")[0]))
            time.sleep(1)
        goal = 2 * OCEAN.rtt_ms + 50
        within = sum(ms <= goal for ms in times)
        return {"very_first_ms": times[0], "median_ms": statistics.median(times), "worst_ms": max(times)} | {
            "goal_ms": goal,
            "within_goal": round(within / FIRST_READS, 2),
        }

    def edge_cold(self) -> Figures:
        """One reader, with one read on its way at a time."""
        noise(self.source / "image.bin", COLD_MIB)
        self.export(OCEAN, self.hq)
        seconds = self.check_copy("read", "/image.bin")
        share = COLD_MIB * MIB * 8 / seconds / (OCEAN.mbit * 1e6)
        return {"seconds": round(seconds, 2), "share_of_link": round(share, 3)} | self.copies(self.hq, COLD_MIB)

    def edge_warm(self) -> Figures:
        """The same reader, of a file that is in the branch's page cache. The median of five reads."""
        noise(self.source / "image.bin", WARM_MIB)
        self.export(Link(0, 1), self.branch)
        self.check_copy("read", "/image.bin")
        (self.work / "copy").unlink()
        subprocess.run(["sync"], check=True)
        seconds = statistics.median(self.nfs("read", "/image.bin")[0] for _ in range(5))
        return {"mib_s": round(WARM_MIB / seconds)}

    def edge_list(self, folder: str) -> Figures:
        """A recursive listing with attributes. `idle_bytes` is what the link carries in as long again."""
        subprocess.run(["cp", "-a", folder, self.source], check=True)
        self.export(OCEAN, self.hq)

        def sent() -> int:
            return self.lab.carried(self.hq, self.branch)[0] + self.lab.carried(self.branch, self.hq)[0]

        before, (seconds, files), after = sent(), self.nfs("list", "/"), sent()
        time.sleep(seconds)
        return {"seconds": round(seconds, 2), "files": files, "wan_bytes": after - before, "idle_bytes": sent() - after}

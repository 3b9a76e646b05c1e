#!/usr/bin/env python3
"""The whole job on loopback, file to file, beside bare quinn, rsync's daemon and rsync over ssh.

    cargo build --release --workspace --bins --examples
    LONGHAUL=target/release/longhaul benches/loopback.py --runs 3

Prints a JSON line per run, then each tool's medians. Needs rsync, and for `rsync-ssh` OpenSSH's
client and server. CPU time is the whole machine's, so that it includes the kernel's threads and
both ends; nothing else should be running.

`seconds` runs from starting the receiver until its copy is on the disk: longhaul syncs by itself,
and rsync is given --fsync. `index_s` is longhaul's first scan at the origin, which is done once
however many branches follow. `bare-quinn` moves memory to memory.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from agents import LONGHAUL, MIB, START_S, Agent, write_noise

Figures = dict[str, float]

SSHD = shutil.which("sshd") or "/usr/sbin/sshd"


def busy_seconds() -> float:
    user, nice, system, _idle, _iowait, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


@contextmanager
def server(argv: Callable[[int], list[str]]) -> Iterator[int]:
    """Runs a server on a free loopback port, and gives the port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
    with subprocess.Popen(argv(port), stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + START_S
            while True:
                try:
                    socket.create_connection(("127.0.0.1", port)).close()
                    break
                except ConnectionRefusedError:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.02)
            yield port
        finally:
            process.kill()


class Run:
    def __init__(self, source: Path, work: Path, mib: int) -> None:
        self.source, self.work, self.copy, self.mib = source, work, work / "copy", mib

    @contextmanager
    def timed(self) -> Iterator[Figures]:
        os.sync()
        figures: Figures = {}
        start, busy = time.monotonic(), busy_seconds()
        yield figures
        seconds, busy = time.monotonic() - start, busy_seconds() - busy
        figures |= {
            "seconds": seconds,
            "gbit_s": self.mib * MIB * 8e-9 / seconds,
            "cpu_s_per_gib": busy * 1024 / self.mib,
        }

    def command(self, *argv: object) -> Figures:
        with self.timed() as figures:
            subprocess.run(list(map(str, argv)), check=True, stdin=subprocess.DEVNULL)
        return figures

    def longhaul(self) -> Figures:
        hq, branch = Agent(self.work, "hq"), Agent(self.work, "branch")
        with hq.running(hq.publishing(self.source, branch)):
            with self.timed() as index:
                hq.sync()
            tables = branch.subscribing(hq, self.copy)
            with self.timed() as figures, branch.running(tables):
                branch.sync()
        return figures | {"index_s": index["seconds"], "index_cpu_s_per_gib": index["cpu_s_per_gib"]}

    def bare_quinn(self) -> Figures:
        return self.command(Path(shutil.which(LONGHAUL) or LONGHAUL).parent / "examples/bare_quinn", self.mib)

    def rsync_daemon(self) -> Figures:
        config = self.work / "rsyncd.conf"
        as_root = "uid = 0\ngid = 0\n" if os.geteuid() == 0 else ""
        config.write_text(f"reverse lookup = no\nuse chroot = no\n{as_root}[data]\npath = {self.source}\n")
        daemon = ["rsync", "--daemon", "--no-detach", "--address=127.0.0.1", f"--config={config}"]
        with server(lambda port: [*daemon, f"--port={port}"]) as port:
            return self.command("rsync", "-a", "--fsync", f"rsync://127.0.0.1:{port}/data/", self.copy)

    def rsync_ssh(self) -> Figures:
        """With AES-GCM, which is faster than ssh's default cipher where the CPU has AES."""
        key = self.work / "key"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        sshd = [SSHD, "-D", "-f/dev/null", f"-h{key}", "-oListenAddress=127.0.0.1"]
        sshd += [f"-oAuthorizedKeysFile={key}.pub", "-oStrictModes=no", "-oPidFile=none", "-oPasswordAuthentication=no"]
        with server(lambda port: [*sshd, f"-p{port}"]) as port:
            ssh = f"ssh -q -F/dev/null -p{port} -i{key} -caes128-gcm@openssh.com -oBatchMode=yes"
            ssh += " -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null"
            return self.command("rsync", "-a", "--fsync", "-e", ssh, f"127.0.0.1:{self.source}/", self.copy)


TOOLS = {
    "longhaul": Run.longhaul,
    "bare-quinn": Run.bare_quinn,
    "rsync-daemon": Run.rsync_daemon,
    "rsync-ssh": Run.rsync_ssh,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tool", action="append", choices=TOOLS, help="run only this one; may be repeated")
    parser.add_argument("--mib", type=int, default=2048, help="the file's size (default: 2048)")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where to work (default: /var/tmp)")
    options = parser.parse_args()
    results: dict[str, list[Figures]] = {tool: [] for tool in options.tool or TOOLS}
    if "rsync-ssh" in results and not Path(SSHD).exists():
        parser.error(f"rsync-ssh needs {SSHD}; install OpenSSH's server, or choose the others with --tool")
    with tempfile.TemporaryDirectory(prefix="longhaul-loopback-", dir=options.dir.resolve()) as top:
        source = Path(top) / "source"
        write_noise(source / "image.bin", options.mib)
        for tool in list(results) * options.runs:
            with tempfile.TemporaryDirectory(dir=top) as work:
                run = Run(source, Path(work), options.mib)
                figures = {name: round(value, 2) for name, value in TOOLS[tool](run).items()}
                if tool != "bare-quinn":
                    subprocess.run(["cmp", source / "image.bin", run.copy / "image.bin"], check=True)
            results[tool].append(figures)
            print(json.dumps({"tool": tool} | figures), flush=True)
    for tool, runs in results.items():
        medians = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
        print(json.dumps({"tool": tool, "runs": len(runs), "median": medians}))


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""What many files, one large file and many agents cost on loopback, each at a tenth of the size and then in full.

    LONGHAUL=target/release/longhaul benches/scale.py tree folder file agents

Scenarios: tree[:FILES] and folder[:FILES] (a million), file[:GIB] (20), agents[:COUNT] (50).
Prints a JSON line for each size, and one of how much each figure has grown. Exits 1 if a copy differs or a limit is
passed. It needs no root, and room for the files and their copies.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from agents import LONGHAUL, MIB, START_S, Agent, write_noise

Figures = dict[str, float]

PEAK_LIMIT_MIB = 300
RESTART_LIMIT_S = 2
FILES_PER_FOLDER = 100
AGENT_SHARE_MIB = 32
AGENT_SHARE_FILES = 1000
IDLE_S = 20
HTTP = '[http]\nlisten = "127.0.0.1:0"\n'


def memory_mib(pid: int, field: str = "VmHWM") -> float:
    """By default the kernel's own high-water mark, which misses no peak as sampling could."""
    (kib,) = re.findall(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return round(int(kib) / 1024, 1)


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def costs(role: str, agent: Agent, pid: int) -> Figures:
    return {f"{role}_cpu_s": round(cpu_s(pid), 2), f"{role}_peak_mib": memory_mib(pid)} | (
        {"wire_mib": round(agent.status()["peers"][0]["received_bytes"] / MIB, 2)} if role == "mirror" else {}
    )


def index_mib(agent: Agent) -> float:
    """Of an agent that has stopped. Its logs are of a bounded size, and are left out."""
    total = 0
    for path in filter(Path.exists, (agent.home / "state" / name for name in ("data.db", "data.db-chunks"))):
        with closing(sqlite3.connect(path)) as index:
            pages, page_bytes = index.execute("SELECT * FROM pragma_page_count, pragma_page_size").fetchone()
        total += pages * page_bytes
    return round(total / MIB, 2)


def check_copy(source: Path, mirror: Path) -> None:
    subprocess.run(["diff", "-rq", "-x", ".longhaul", source, mirror], check=True, capture_output=True, text=True)


def restart(role: str, agent: Agent, tables: str, source: Path, name: str) -> Figures:
    """After kill -9: the time until it serves a file, and then all that it reads to be sure of the rest."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    start = time.monotonic()
    with agent.running(tables + HTTP) as pid:
        url = f"http://{agent.status()['edge']['http']}/data/{name}"
        while True:
            try:
                with direct.open(urllib.request.Request(url, headers={"Range": "bytes=0-99"})) as response:
                    served = response.read()
                break
            except urllib.error.HTTPError:
                if time.monotonic() > start + START_S:
                    raise
        figures = {f"{role}_restart_s": round(time.monotonic() - start, 2)}
        with (source / name).open("rb") as file:
            if served != file.read(100):
                sys.exit(f"the {role} served the wrong bytes")
        agent.sync()
        return figures | {
            f"{role}_checked_s": round(time.monotonic() - start, 2),
            f"{role}_rehashed_bytes": agent.status()["shares"][0]["counters"]["hashed_bytes"],
            f"{role}_restart_peak_mib": memory_mib(pid),
        }


def pair(work: Path, name: str) -> Figures:
    """The first scan, the first copy, and a restart of each end. `name` is one of the files."""
    source, mirror = work / "source", work / "mirror"
    os.sync()
    hq, branch = Agent(work, "hq"), Agent(work, "branch")
    with hq.running(hq.publishing(source, branch)) as origin_pid:
        figures = {"index_s": hq.sync()}
        with branch.running(branch.subscribing(hq, mirror)) as mirror_pid:
            figures["seconds"] = branch.sync()
            figures |= costs("origin", hq, origin_pid) | costs("mirror", branch, mirror_pid)
        figures |= restart("mirror", branch, branch.subscribing(hq, mirror), source, name)
    figures |= restart("origin", hq, hq.publishing(source, branch), source, name)
    for role, agent in (("origin", hq), ("mirror", branch)):
        figures[f"{role}_index_mib"] = index_mib(agent)
    check_copy(source, mirror)
    return figures


def write_files(source: Path, count: int, place: Callable[[int], str]) -> str:
    """No two are alike. Gives the last one's name."""
    for number in range(count):
        path = source / place(number)
        if number % FILES_PER_FOLDER == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"This is file {number}.\n")
    return place(count - 1)


def in_tree(number: int) -> str:
    return f"{number // FILES_PER_FOLDER**2}/{number // FILES_PER_FOLDER % FILES_PER_FOLDER}/report-{number}.txt"


def tree(work: Path, files: float) -> Figures:
    return pair(work, write_files(work / "source", round(files), in_tree))


def folder(work: Path, files: float) -> Figures:
    return pair(work, write_files(work / "source", round(files), "report-{}.txt".format))


def file(work: Path, gib: float) -> Figures:
    """Dense and incompressible."""
    write_noise(work / "source/image.bin", max(1, round(gib * 1024)))
    return pair(work, "image.bin")


def agents(work: Path, count: float) -> Figures:
    """Managed branches that all dial one origin: a first copy, a change, a policy, and then nothing to do."""
    source, hq = work / "source", Agent(work, "hq")
    write_noise(source / "image.bin", AGENT_SHARE_MIB)
    write_files(source, AGENT_SHARE_FILES, in_tree)
    branches = [Agent(work, f"branch{number}") for number in range(round(count))]

    def until(holds: Callable[[], bool]) -> float:
        start = time.monotonic()
        while not holds():
            if time.monotonic() > start + 10 * START_S:
                sys.exit("the branches have not caught up")
            time.sleep(0.05)
        return round(time.monotonic() - start, 2)

    def all_confirm() -> bool:
        sites = json.loads(hq.cli("sites", "--json"))["sites"]
        return all(site["state"] == "current" and site["policy"]["applied"] == 1 for site in sites)

    with ExitStack() as running, ThreadPoolExecutor(len(branches)) as pool:
        origin_pid = running.enter_context(hq.running(hq.publishing(source, *branches)))
        hq.sync()
        tables = [branch.subscribing(hq, work / branch.name) + '[manager]\npeer = "hq"\n' for branch in branches]
        start = time.monotonic()
        pids = [running.enter_context(branch.running(own)) for branch, own in zip(branches, tables, strict=True)]
        list(pool.map(Agent.sync, branches))
        figures = {"seconds": round(time.monotonic() - start, 2)} | costs("origin", hq, origin_pid)
        figures["branch_peak_mib"] = max(map(memory_mib, pids))
        figures["origin_descriptors"] = len(list(Path(f"/proc/{origin_pid}/fd").iterdir()))
        (source / "news.txt").write_text("news\n")
        hq.sync()
        figures["change_s"] = until(lambda: all((work / branch.name / "news.txt").exists() for branch in branches))
        (work / "policy.toml").write_text('[all.bandwidth]\nrate = "20 Mbit/s"\n')
        hq.cli("policy", "apply", str(work / "policy.toml"))
        figures["policy_confirmed_s"] = until(all_confirm)
        before = cpu_s(origin_pid)
        time.sleep(IDLE_S)
        figures["origin_idle_cpu_percent"] = round((cpu_s(origin_pid) - before) / IDLE_S * 100, 2)
        figures["origin_idle_mib"] = memory_mib(origin_pid, "VmRSS")
    for branch in branches:
        check_copy(source, work / branch.name)
    return figures


SCENARIOS: dict[str, tuple[Callable[[Path, float], Figures], float]] = {
    "tree": (tree, 1e6),
    "folder": (folder, 1e6),
    "file": (file, 20),
    "agents": (agents, 50),
}


def excesses(figures: Figures) -> list[str]:
    limits = {"peak_mib": PEAK_LIMIT_MIB, "restart_s": RESTART_LIMIT_S, "rehashed_bytes": 0}
    return [name for name, value in figures.items() for end in limits if name.endswith(end) and value > limits[end]]


def scenario(text: str) -> tuple[str, float]:
    name, _, size = text.partition(":")
    if name not in SCENARIOS or not re.fullmatch(r"([1-9][0-9]+)?", size):
        raise argparse.ArgumentTypeError(f"{text} is not one of {', '.join(SCENARIOS)}, with a size of 10 or more")
    return name, int(size) if size else SCENARIOS[name][1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="+", type=scenario, metavar="scenario")
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where to work (default: /var/tmp)")
    options = parser.parse_args()
    if not options.dir.is_dir():
        parser.error(f"{options.dir} is not a folder")
    if shutil.which(LONGHAUL) is None:
        parser.error(f"cannot run {LONGHAUL}; set LONGHAUL to the binary's path")
    passed = []
    for name, full in options.scenarios:
        runs = []
        for size in (full / 10, full):
            try:
                with tempfile.TemporaryDirectory(prefix="longhaul-scale-", dir=options.dir.resolve()) as work:
                    runs.append(SCENARIOS[name][0](Path(work), size))
            except subprocess.CalledProcessError as error:
                sys.exit(f"{error}\n{error.stdout}{error.stderr}")
            print(json.dumps({"scenario": name, "size": size} | runs[-1]), flush=True)
            passed += [f"{name}: {figure}" for figure in excesses(runs[-1])]
        growth = {figure: round(runs[1][figure] / value, 1) for figure, value in runs[0].items() if value}
        print(json.dumps({"scenario": name, "growth": growth}), flush=True)
    if passed:
        sys.exit(f"past the limit: {', '.join(passed)}")


if __name__ == "__main__":
    main()

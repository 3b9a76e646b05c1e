#!/usr/bin/env python3
"""Peak resident memory of two agents while one dense, incompressible file crosses loopback.

    LONGHAUL=target/release/longhaul benches/memory.py --gib 20

Prints one JSON line. Exits 1 if the copy differs or an agent passes the limit. It needs no root,
and room for the file and its copy.
"""

from __future__ import annotations

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from agents import LONGHAUL, MIB, Agent, write_noise

LIMIT_MIB = 200
SPARE_DISK_MIB = 512


def peak_mib(pid: int) -> float:
    """The kernel's own high-water mark, which misses no peak as sampling could."""
    (kib,) = re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return round(int(kib) / 1024, 1)


def measure(work: Path, mib: int) -> dict[str, float]:
    source, mirror = work / "source", work / "mirror"
    write_noise(source / "image.bin", mib)
    hq, branch = Agent(work, "hq"), Agent(work, "branch")
    with hq.running(hq.publishing(source, branch)) as origin_pid:
        figures = {"mib": mib, "index_s": hq.sync()}
        with branch.running(branch.subscribing(hq, mirror)) as mirror_pid:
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

#!/usr/bin/env python3
"""Draws the `bulk:` races as an SVG chart, from the JSON lines that `race.py --runs N` prints.

benches/chart.py < races.jsonl > docs/bulk.svg
"""

from __future__ import annotations

import json
import sys
from html import escape
from typing import Any

COLOURS = {"longhaul": "#0b6bcb", "aria2": "#e08a1e", "rsync": "#8a8f98"}
WIDTH, LEFT, RIGHT, TOP, BAR, GAP = 760, 150, 130, 50, 14, 14


def x_of(share: float) -> float:
    return round(LEFT + share * (WIDTH - LEFT - RIGHT), 1)


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(words)}</text>'


def bar(y: int, result: dict[str, Any]) -> list[str]:
    """The median as a bar and the range as a line, both as the floor's share of the time taken."""
    tool, failed = result["tool"].partition("/")[0], result["failed_runs"]
    parts, end = [text(LEFT - 6, y + 11, tool, 'text-anchor="end"')], float(LEFT)
    label = f"{failed} of {result['runs']} not done" if failed else ""
    if result["median"]:
        share = 1 / result["median"]["times_floor"]
        end, start = (x_of(1 / times) for times in result["range"]["times_floor"])
        colour = COLOURS.get(tool, "#555")
        parts.append(f'<rect x="{LEFT}" y="{y}" width="{x_of(share) - LEFT:.1f}" height="{BAR - 2}" fill="{colour}"/>')
        parts.append(f'<path d="M{start} {y + 6}H{end}" stroke="#222"/>')
        label = f"{share:.0%}" + (f", {label}" if label else "")
    return [*parts, text(end + 6, y + 11, label)]


def main() -> None:
    links: dict[str, list[dict[str, Any]]] = {}
    for result in map(json.loads, sys.stdin):
        if result["scenario"].startswith("bulk:") and "runs" in result:
            links.setdefault(result["scenario"].removeprefix("bulk:"), []).append(result)
    title = "Share of the link's capacity turned into file: median and range, start-up included"
    parts, y = [text(12, 24, title, 'font-size="14" font-weight="bold"')], TOP
    for link, results in links.items():
        parts.append(text(12, y + 11, link, 'font-weight="bold"'))
        for result in results:
            parts += bar(y, result)
            y += BAR
        y += GAP
    ticks = [(x_of(share), f"{share:.0%}") for share in (0, 0.25, 0.5, 0.75, 1)]
    grid = [f'<path d="M{x} {TOP - 6}V{y - 6}" stroke="#ddd"/>' for x, _ in ticks]
    grid += [text(x, y + 8, label, 'text-anchor="middle"') for x, label in ticks]
    size = f'width="{WIDTH}" height="{y + 20}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12" fill="#222">')
    print(f'<rect {size} fill="#fff"/>', *grid, *parts, "</svg>", sep="\n")


if __name__ == "__main__":
    main()

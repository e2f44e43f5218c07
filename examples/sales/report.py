"""Sums made-up orders by region, and writes a report with a chart."""

import csv
import json
import sys
from collections import Counter
from html import escape
from pathlib import Path


def total(orders: Path, totals: Path) -> None:
    sums: Counter[str] = Counter()
    for order in csv.DictReader(orders.read_text().splitlines()):
        sums[order["region"]] += int(order["amount"])
    totals.write_text(json.dumps(sums.most_common()))


def render(totals: Path, chart: Path) -> None:
    rows = json.loads(totals.read_text())
    bars = "".join(
        f'<text x="8" y="{30 * index + 24}" font-family="sans-serif" font-size="14">{escape(region)}</text>'
        f'<rect x="64" y="{30 * index + 10}" width="{320 * amount // rows[0][1]}" height="20" fill="teal"/>'
        for index, (region, amount) in enumerate(rows)
    )
    chart.write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="400" height="{30 * len(rows) + 10}">{bars}</svg>'
    )
    print("# Revenue by region\n\n| Region | Revenue |\n|---|--:|")
    for region, amount in rows:
        print(f"| {region} | {amount:,} |")
    print(f"\n![Revenue by region]({chart.name})")


if __name__ == "__main__":
    {"total": total, "render": render}[sys.argv[1]](*map(Path, sys.argv[2:]))

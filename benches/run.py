"""Run the benchmarks, and print each ratio against its goal as a Markdown table."""

import argparse
import importlib
import math
import os
import warnings

from harness import Row

from mixedord import MixedordWarning, _core

SUITES = (
    "fits",
    "slopes",
    "crossed",
    "experiment",
    "multinomial",
    "bootstrap",
    "scoring",
    "limits",
    "shapes",
    "scale",
)


def ratio(row: Row) -> float:
    return row.theirs / row.ours


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(row: Row) -> str:
    if math.isnan(row.theirs):
        return f"| {row.workload} | {row.peer} | {figure(row.ours)} | missing or timed out | | | |"
    verdict = "" if row.goal is None else "met" if ratio(row) >= row.goal else "**missed**"
    goal = "" if row.goal is None else figure(row.goal)
    cells = [
        figure(row.ours),
        figure(row.theirs),
        figure(ratio(row)),
        goal,
        verdict if row.agrees else "**answers differ**",
    ]
    return f"| {' | '.join([row.workload, row.peer, *cells])} |"


def chart(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    shown = sorted((row for row in rows if (row.goal or 0) >= 1 and ratio(row) > 0), key=ratio)
    labels = [f"{row.workload}\nagainst {row.peer}" for row in shown]
    drawing = Figure(figsize=(8, 0.42 * len(shown) + 1), layout="constrained")
    ax = drawing.subplots()
    bars = ax.barh(labels, [ratio(row) for row in shown], color="#3b6ea5", log=True)
    ax.bar_label(bars, [figure(ratio(row)) for row in shown], padding=3, size=8)
    ax.set(xlabel="times faster than the peer", xlim=(1, 3 * ratio(shown[-1])))
    ax.tick_params(axis="y", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    drawing.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="a subset that needs no R")
    parser.add_argument("--chart", metavar="PNG", help="also draw the ratios")
    arguments = parser.parse_args()
    # The crossed workloads have small groups, so each fit warns of the bias of Laplace's method.
    warnings.filterwarnings("ignore", "Laplace's method is biased", MixedordWarning)
    print(f"{os.cpu_count()} cores, vector path {_core.simd()[0]}. Seconds, unless MB.\n")
    print("| Workload | Against | Ours | Theirs | Ratio | Goal | |\n|---|---|--:|--:|--:|--:|---|")
    raced = []
    for suite in arguments.suites or SUITES:
        for row in importlib.import_module(suite).rows(arguments.quick):
            print(line(row), flush=True)
            raced += [row] * (suite in ("fits", "slopes", "crossed", "experiment", "scoring"))
    if arguments.chart:
        chart(raced, arguments.chart)


if __name__ == "__main__":
    main()

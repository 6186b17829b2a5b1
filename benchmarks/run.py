"""Measures the figures of docs/performance.md, and prints them as Markdown tables.

    python benchmarks/run.py [SUITE ...] [--quick] [--plot FILE]

Run it on an otherwise idle machine. Peers that cannot be imported are left out.
"""

import argparse
import importlib
import importlib.util
import os
import warnings

from threadpoolctl import threadpool_limits

from xbarmc.simulator import XbarmcWarning

SUITES = (
    "kernel",
    "batches",
    "simulators",
    "noise_models",
    "startup",
    "optimizer",
    "wires",
    "circuit_theory",
    "encodings_cost",
    "sweeps",
    "reading",
)
ON_REQUEST = ("largest_batches",)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"of {', '.join(SUITES)} (default: all), or {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--quick", action="store_true", help="fewer and shorter rounds")
    parser.add_argument("--plot", metavar="FILE", help="chart the kernel and simulators suites")
    args = parser.parse_args()
    if unknown := set(args.suites) - {*SUITES, *ON_REQUEST}:
        parser.error(f"there is no suite {unknown.pop()}")
    warnings.simplefilter("ignore", XbarmcWarning)
    os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_OFFLINE="1")
    if importlib.util.find_spec("torch"):
        importlib.import_module("torch").set_num_threads(1)
    found = {}
    for suite in args.suites or SUITES:
        module = importlib.import_module(suite)
        with threadpool_limits(1):
            found[suite] = module.run(args.quick)
        print(f"## {suite}\n\n{markdown(found[suite])}\n", flush=True)
    if args.plot:
        chart(found.get("kernel", []) + found.get("simulators", []), args.plot)


def missed(row: dict) -> bool:
    relation, bound = (row["target"] or "≥ -inf").split()[:2]
    return row["value"] < float(bound) if relation in ("≥", ">") else row["value"] > float(bound)


def markdown(rows: list[dict]) -> str:
    """One table for each set of figures, with a line for each work. A miss is in bold."""
    by_work: dict[str, dict] = {}
    for row in rows:
        by_work.setdefault(row["work"], {})[row["figure"]] = row
    tables: dict[tuple[str, ...], list[str]] = {}
    for work, found in by_work.items():
        cells = " | ".join(map(cell, found.values()))
        tables.setdefault(tuple(found), []).append(f"| {work} | {cells} |")
    texts = [
        "\n".join([f"| | {' | '.join(figures)} |", "|---" * (len(figures) + 1) + "|", *lines])
        for figures, lines in tables.items()
    ]
    return "\n\n".join(texts) or "No peer of this suite can be imported."


def cell(row: dict) -> str:
    value = format(float(format(row["value"], ".3g")), ",g")
    value = f"**{value}**" if missed(row) else value
    return f"{value} ({row['target']})" if row["target"] else value


def chart(rows: list[dict], path: str) -> None:
    from xbarmc.simulator._base._figures import COLOURS, new_figure

    rows = [row for row in rows if row["figure"].startswith("× ") and "," not in row["work"]]
    works = list(dict.fromkeys(row["work"] for row in rows))
    peers = list(dict.fromkeys(row["figure"] for row in rows))
    figure = new_figure(8.5, 4)
    ax = figure.subplots()
    for index, peer in enumerate(peers):
        own = [row for row in rows if row["figure"] == peer]
        places = [works.index(row["work"]) + (index - (len(peers) - 1) / 2) / 5 for row in own]
        bars = ax.bar(
            places, [row["value"] for row in own], 0.19, color=COLOURS[index], label=peer[2:]
        )
        ax.bar_label(
            bars, fmt=lambda value: f"{value:.1f}" if value < 10 else f"{value:.0f}", fontsize=8
        )
    ax.set_xticks(range(len(works)), works)
    top = 2 * max(row["value"] for row in rows)
    ax.set(yscale="log", ylim=(1, top), ylabel="times faster than the peer, on one thread")
    ax.yaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside upper center", ncols=len(peers), frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()

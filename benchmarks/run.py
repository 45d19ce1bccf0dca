"""Run the benchmarks named on the command line, or all of them, and print one Markdown table."""

import importlib
import math
import sys
from pathlib import Path

from harness import Row


def amount(value: float | None, unit: str) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.3g} {unit}" if value >= 1 or unit != "s" else f"{1e3 * value:.3g} ms"


def verdict(row: Row) -> str:
    if math.isnan(row.ratio):
        return "not run"
    if row.at_most is not None:
        return f"≤ {row.at_most:g}, {'met' if row.ratio <= row.at_most else 'MISSED'}"
    if row.at_least is not None:
        return f"≥ {row.at_least:g}, {'met' if row.ratio >= row.at_least else 'MISSED'}"
    return ""


def main(names: list[str]) -> None:
    known = sorted(path.stem[6:] for path in Path(__file__).parent.glob("bench_*.py"))
    if unknown := set(names) - set(known):
        sys.exit(f"no benchmark named {', '.join(unknown)}; there are {', '.join(known)}")
    print("| task | against | mcsim | other | floor | ratio | target | note |")
    print("|---|---|--:|--:|--:|--:|---|---|")
    for name in names or known:
        for row in importlib.import_module(f"bench_{name}").rows():
            ratio = "" if math.isnan(row.ratio) else f"{row.ratio:.3g}"
            times = (amount(value, row.unit) for value in (row.ours, row.peer, row.floor))
            cells = (row.task, row.peer_name, *times, ratio, verdict(row), row.note)
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

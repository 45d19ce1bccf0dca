"""Reading and fitting a table: the cost against pandas, and from 100,000 rows to a million."""

import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from harness import Row, best_times

import mcsim as mc
from mcsim.cli import main

SMALL, LARGE = 100_000, 1_000_000


def write_numbers(path: Path, rows: int) -> None:
    """Two levels in noise, each of which lasts 100 rows on average."""
    rng = np.random.default_rng(0)
    values = rng.normal(670 + 6 * (np.cumsum(rng.random(rows) < 0.01) % 2), 3).round(3)
    pd.DataFrame({"time": np.arange(rows) / 1e4, "extension": values}).to_csv(path, index=False)


def write_export(path: Path, rows: int) -> None:
    """Trades as a European spreadsheet exports them: 31.01.2024 09:30:00;39,505."""
    rng = np.random.default_rng(0)
    stamps = np.datetime64("2024-01-01") + np.cumsum(rng.integers(1, 9, rows)).astype("m8[s]")
    times = [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]}" for t in stamps.astype(str).tolist()]
    frame = pd.DataFrame({"time": times, "price": rng.normal(40, 1, rows).round(3)})
    frame.to_csv(path, index=False, sep=";", decimal=",")


def pandas_export(path: Path) -> pd.DataFrame:
    formats = {"parse_dates": ["time"], "date_format": "%d.%m.%Y %H:%M:%S"}
    return pd.read_csv(path, sep=";", decimal=",", **formats)


def fit_command(path: Path) -> None:
    result = CliRunner().invoke(main, ["fit", "white-noise", str(path)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr


def peak_bytes(task: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def rows() -> Iterator[Row]:
    kinds = [
        ("plain numbers", write_numbers, mc.read_series, pd.read_csv),
        ("timestamps and decimal commas", write_export, mc.read_events, pandas_export),
    ]
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for kind, write, read, peer in kinds:
            write(small, SMALL)
            write(large, LARGE)
            tasks = partial(read, small), partial(read, large), partial(peer, large)
            few, many, theirs, floor = best_times(*tasks, large.read_bytes, repeats=1)
            task = f"read a million rows, {kind}"
            yield Row(task, "pandas, told the format", many, theirs, floor=floor)
            yield Row(task, "100,000 rows", many, few, at_most=15)
            if read is mc.read_series:
                tasks = partial(fit_command, small), partial(fit_command, large)
                task = "mcsim fit white-noise on a million rows"
                few, many = best_times(*tasks, repeats=1)
                yield Row(task, "100,000 rows", many, few, at_most=15)
                few, many = (peak_bytes(task) / 1e6 for task in tasks)
                yield Row(
                    f"peak memory of {task}", "100,000 rows", many, few, at_most=12, unit="MB"
                )

"""Reading CSV files against pandas.read_csv, and the memory that it takes.

python -m tools.benchmarks.reading [--hours 24]
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from streamcoder import open_source, read
from tools.benchmarks.measuring import cost, machine, race, table

RATE, MINUTES = 360, 30
ITERATE = "import sys, streamcoder; all(map(len, streamcoder.open_source(sys.argv[1])))"


def forms() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """A name, a table, and how pandas writes and reads it."""
    samples = read(f"sim:?seconds={60 * MINUTES}").samples
    leads = pd.DataFrame(samples, columns=["II (mV)", "V1 (mV)"])
    seconds = np.arange(len(leads)) / RATE
    timed = pd.concat([pd.Series(seconds.round(6), name="time (s)"), leads], axis=1)
    yield "seconds and two leads", timed, {}
    yield "the same with ; and decimal commas", timed, {"sep": ";", "decimal": ","}
    yield "the same with spaces", timed.set_axis(["time", "II", "V1"], axis=1), {"sep": " "}
    stamps = pd.Timestamp("2026-03-01 23:50") + pd.to_timedelta((seconds * 1e6).round(), unit="us")
    yield "ISO 8601 times and two leads", timed.assign(**{"time (s)": stamps}), {}
    yield "one column of counts", pd.DataFrame({"ecg": (samples[:, 0] * 200 + 512).round().astype(int)}), {}


def iterate(path: Path) -> None:
    with open_source(path, rate=RATE) as source:
        for _ in source:
            pass


def speeds(folder: Path) -> Iterator[list[object]]:
    for name, frame, style in forms():
        frame.to_csv(path := folder / "ecg.csv", index=False, **style)
        ours, theirs = race(partial(iterate, path), partial(pd.read_csv, path, **style), rounds=9)
        yield [name, round(ours * 1000), round(theirs * 1000), ours / theirs]


def memory(folder: Path, longest: int) -> Iterator[list[object]]:
    _, frame, _ = next(forms())
    path, halves = folder / "long.csv", 0
    for hours in (1, longest):
        while halves < 2 * hours:
            later = frame.assign(**{"time (s)": (frame["time (s)"] + 60 * MINUTES * halves).round(6)})
            later.to_csv(path, index=False, header=not halves, mode="a")
            halves += 1
        ours = cost(sys.executable, "-c", ITERATE, path)
        theirs = cost(sys.executable, "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", path)
        yield [
            hours,
            ours.seconds,
            ours.seconds / theirs.seconds,
            round(ours.megabytes),
            round(theirs.megabytes),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    hours = parser.parse_args().hours
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        table(f"{MINUTES} minutes at {RATE} Hz", ["form", "ms", "pandas, ms", "ratio"], speeds(Path(folder)))
        columns = ["hours", "s", "ratio to pandas", "peak MB", "pandas, peak MB"]
        table("A new process", columns, memory(Path(folder), hours))


if __name__ == "__main__":
    main()

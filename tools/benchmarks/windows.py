"""Random 10 s windows from an archive against wfdb on the uncompressed record, and a day of ISHNE.

python -m tools.benchmarks.windows
"""

import logging
import struct
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import wfdb

from streamcoder import ArchiveReader, Settings, encode, open_archive, read
from tools.benchmarks.measuring import STREAMCODER, cost, machine, race, table
from tools.recordings import records

SECONDS, WINDOWS, RATE = 10, 30, 360
CODINGS = {
    "`--restart 10`": Settings(restart=10),
    "`--restart 10 --max-error 0`": Settings(restart=10, max_error=0),
    "default": Settings(),
}


def from_archive(archive: ArchiveReader, starts: list[int]) -> None:
    for start in starts:
        _ = archive.read(start / RATE, start / RATE + SECONDS).samples


def from_wfdb(record: Path, starts: list[int]) -> None:
    for start in starts:
        wfdb.rdrecord(str(record.with_suffix("")), start, start + SECONDS * RATE)


def windows(folder: Path) -> Iterator[list[object]]:
    random, path = np.random.default_rng(0), folder / "a.ecgz"
    for name, settings in CODINGS.items():
        seconds, size = [], 0
        for record in records():
            encode(record, path, settings)
            size += path.stat().st_size
            with open_archive(path) as archive:
                starts = random.integers(0, archive.length - SECONDS * RATE, WINDOWS).tolist()
                seconds.append(
                    race(partial(from_archive, archive, starts), partial(from_wfdb, record, starts))
                )
        ours, theirs = np.transpose(seconds) * 1000 / WINDOWS
        yield [name, ours.sum() / theirs.sum(), max(ours / theirs), ours.mean(), size // len(seconds) // 1000]


def holter(folder: Path) -> Iterator[list[object]]:
    half_hour = read("sim:?seconds=1800&leads=3").counts.astype("<i2").tobytes()
    for hours in (2, 24):
        header = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
        struct.pack_into("<III", header, 14, hours * 3600 * RATE, 522, 522)
        struct.pack_into("<h48x3h60xh", header, 156, 3, 5000, 5000, 5000, RATE)
        (path := folder / "holter.ecg").write_bytes(header + half_hour * 2 * hours)
        spent = cost(*STREAMCODER, "encode", path, "-o", folder / "holter.ecgz")
        yield [hours, path.stat().st_size // 10**6, spent.seconds, round(spent.megabytes)]


def main() -> None:
    logging.disable(logging.WARNING)  # of header comments that are left out
    warnings.filterwarnings("ignore", "rdrecord is deprecated")  # but every release of wfdb has it
    print(f"{machine()}, wfdb {wfdb.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        columns = ["archive", "time against wfdb", "worst record", "ms", "kB a record"]
        table(f"A window of {SECONDS} s", columns, windows(Path(folder)))
        table("Encoding three leads of ISHNE", ["hours", "MB", "s", "peak MB"], holter(Path(folder)))


if __name__ == "__main__":
    main()

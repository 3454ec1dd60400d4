"""The table of outputs."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from streamcoder.block import Block
from streamcoder.devices.lsl import LslSink, lsl_name
from streamcoder.errors import OutputError, UsageError
from streamcoder.formats.arrays import NpySink
from streamcoder.formats.edf.sink import EdfSink
from streamcoder.formats.parquet.sink import ParquetSink
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.sink import Sink
from streamcoder.formats.text.sink import CsvSink
from streamcoder.formats.wfdb.sink import WfdbSink, check_record_name
from streamcoder.signal import Signal

_FILE_SINKS: dict[str, Callable[[Path, Signal, OutputPolicy], Sink]] = {
    ".npy": NpySink,
    ".csv": CsvSink,
    ".parquet": ParquetSink,
    ".hea": WfdbSink,
    ".edf": EdfSink,
    ".bdf": EdfSink,
}
_ARCHIVE = ".ecgz"
MOST_BYTES_A_VALUE = 8  # as a float in a .npy


def is_archive(target: str | os.PathLike[str]) -> bool:
    return os.fspath(target).lower().endswith(_ARCHIVE)


def is_file(target: str | os.PathLike[str]) -> bool:
    """Whether `target` is a file, rather than standard output or an LSL outlet."""
    return not (isinstance(target, str) and (target == "-" or target.startswith("lsl:")))


def capture_beside(target: str | os.PathLike[str], part: int = 1) -> Path:
    """Where live samples wait for `target`. A stream that changes its coding goes on in a further `part`."""
    if part == 1:
        return Path(f"{target}{_ARCHIVE}")
    return Path(f"{target}.{part}{_ARCHIVE}")


def check_target(target: str | os.PathLike[str], policy: OutputPolicy, clock_time: bool = False) -> None:
    """Raise if `target` cannot be an output, without touching it."""
    if target == "-":
        return
    if clock_time and not os.fspath(target).lower().endswith((".csv", ".parquet")):
        raise UsageError(
            "only CSV and Parquet have a column for the clock time; drop --clock-time, or write .csv"
        )
    if not is_file(target):
        lsl_name(str(target))
        return
    path = Path(target)
    if path.suffix.lower() not in (*_FILE_SINKS, _ARCHIVE):
        raise UsageError(
            f"cannot tell a format from the name {str(target)!r}; end it in {', '.join(_FILE_SINKS)} or "
            f"{_ARCHIVE}, or give - for standard output or lsl:NAME for an LSL outlet"
        )
    if path.suffix.lower() == ".hea":
        check_record_name(path)
    for file in _files_of(path):
        policy.check_path(file)


def check_capture(target: str | os.PathLike[str], policy: OutputPolicy) -> None:
    """Raise before a live capture, rather than after it, if it would replace what it may not."""
    if not is_file(target):
        return
    for file in _files_of(Path(target)):
        policy.check_replaceable(file)
    if not is_archive(target):
        policy.check_replaceable(capture_beside(target))


def _files_of(path: Path) -> list[Path]:
    if path.suffix.lower() == ".hea":
        return [path.with_suffix(".dat"), path]
    return [path]


def open_sink(
    target: str | os.PathLike[str],
    signal: Signal,
    policy: OutputPolicy | None = None,
    clock_time: bool = False,
) -> Sink:
    """The output that `target` names: a file by its extension, `-`, or `lsl:NAME`."""
    policy = policy or OutputPolicy()
    check_target(target, policy)
    if target == "-":
        return CsvSink(None, signal, policy, clock_time)
    if clock_time:
        table = CsvSink if Path(target).suffix.lower() == ".csv" else ParquetSink
        return table(Path(target), signal, policy, clock_time)
    if not is_file(target):
        return LslSink(str(target), signal)
    path = Path(target)
    if is_archive(path):
        raise UsageError(f"{path} is an archive, which takes messages and not samples; encode to it instead")
    return _FILE_SINKS[path.suffix.lower()](path, signal, policy)


def check_room(target: str | os.PathLike[str], block: Block) -> None:
    """A few bytes can name a gap of years, which written out as samples would fill any disk."""
    if block.gap is None:
        return
    free_bytes = shutil.disk_usage(Path(target).absolute().parent).free
    if MOST_BYTES_A_VALUE * block.counts.size > free_bytes:
        days = len(block) / block.signal.rate / 86400
        raise OutputError(
            f"a gap of {days:.1f} days would not fit on the disk; choose a time after it, or .ecgz"
        )

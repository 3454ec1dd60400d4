"""The table of outputs."""

import os
from collections.abc import Callable
from pathlib import Path

from streamcoder.errors import OutputError, UsageError
from streamcoder.formats.csv_sink import CsvSink
from streamcoder.formats.npy_sink import NpySink
from streamcoder.formats.sink import Sink
from streamcoder.signal import Signal

_FILE_SINKS: dict[str, Callable[[Path, Signal], Sink]] = {
    ".npy": NpySink,
    ".csv": CsvSink,
}
_ARCHIVE = ".ecgz"


def check_target(target: str | os.PathLike[str]) -> None:
    """Raise if `target` cannot be an output, without touching it."""
    if target == "-":
        return
    path = Path(target)
    if path.suffix.lower() not in (*_FILE_SINKS, _ARCHIVE):
        raise UsageError(
            f"cannot tell a format from the name {str(target)!r}; end it in {', '.join(_FILE_SINKS)} or "
            f"{_ARCHIVE}, or give - for standard output or lsl:NAME for an LSL outlet"
        )
    if not path.parent.is_dir():
        raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if path.is_dir():
        raise OutputError(f"cannot write {path}: it is a folder; choose another name")
    if not os.access(path.parent, os.W_OK):
        raise OutputError(f"cannot write {path}: its folder is not writable; choose another")


def open_sink(target: str | os.PathLike[str], signal: Signal) -> Sink:
    """The output that `target` names: a file by its extension, `-`, or `lsl:NAME`."""
    check_target(target)
    if target == "-":
        return CsvSink(None, signal)
    path = Path(target)
    if path.suffix.lower() == _ARCHIVE:
        raise UsageError(f"{path} is an archive, which takes messages and not samples; encode to it instead")
    return _FILE_SINKS[path.suffix.lower()](path, signal)

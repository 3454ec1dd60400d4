"""The table of outputs."""

import os
from collections.abc import Callable
from pathlib import Path

from streamcoder.errors import OutputError, UsageError
from streamcoder.formats.atomic import writing
from streamcoder.formats.csv_sink import CsvSink
from streamcoder.formats.edf_sink import EdfSink
from streamcoder.formats.live.lsl import LslSink, lsl_name
from streamcoder.formats.npy_sink import NpySink
from streamcoder.formats.recording import Stored
from streamcoder.formats.sink import Sink
from streamcoder.formats.wfdb_sink import WfdbSink, check_record_name
from streamcoder.signal import Signal
from streamcoder.source import Source

_FILE_SINKS: dict[str, Callable[[Path, Signal], Sink]] = {
    ".npy": NpySink,
    ".csv": CsvSink,
    ".hea": WfdbSink,
    ".edf": EdfSink,
    ".bdf": EdfSink,
}
_ARCHIVE = ".ecgz"


def is_archive(target: str | os.PathLike[str]) -> bool:
    return os.fspath(target).lower().endswith(_ARCHIVE)


def check_target(target: str | os.PathLike[str], source: Source | None = None) -> None:
    """Raise if `target` cannot be an output of `source`, without touching it."""
    if target == "-":
        return
    if isinstance(target, str) and target.startswith("lsl:"):
        lsl_name(target)
        return
    path = Path(target)
    if path.suffix.lower() not in (*_FILE_SINKS, _ARCHIVE):
        raise UsageError(
            f"cannot tell a format from the name {str(target)!r}; end it in {', '.join(_FILE_SINKS)} or "
            f"{_ARCHIVE}, or give - for standard output or lsl:NAME for an LSL outlet"
        )
    if path.suffix.lower() == ".hea":
        check_record_name(path)
        check_path(path.with_suffix(".dat"), source)
    check_path(path, source)


def check_path(path: Path, source: Source | None = None) -> None:
    """Raise if no file can be put at `path`, or if it would replace one that `source` reads."""
    with writing(path):
        if not path.parent.is_dir():
            raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
        if not os.access(path.parent, os.W_OK):
            raise OutputError(f"cannot write {path}: its folder is not writable; choose another")
        if path.exists() and not path.is_file():
            kind = "folder" if path.is_dir() else "device or a pipe"
            raise OutputError(f"cannot write {path}: it is a {kind}; choose another name")
        inputs = source.files if isinstance(source, Stored) and path.exists() else ()
        if any(file.exists() and path.samefile(file) for file in inputs):
            raise UsageError(f"{path} is the input, or part of it; choose another name for the output")


def open_sink(target: str | os.PathLike[str], signal: Signal) -> Sink:
    """The output that `target` names: a file by its extension, `-`, or `lsl:NAME`."""
    check_target(target)
    if target == "-":
        return CsvSink(None, signal)
    if isinstance(target, str) and target.startswith("lsl:"):
        return LslSink(target, signal)
    path = Path(target)
    if is_archive(path):
        raise UsageError(f"{path} is an archive, which takes messages and not samples; encode to it instead")
    return _FILE_SINKS[path.suffix.lower()](path, signal)

"""The tables of sources: how a spec or a file's name leads to its reader."""

import contextlib
import os
import re
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from streamcoder.archive import ArchiveSource
from streamcoder.archive.timeline import journal_files
from streamcoder.devices.link_source import LinkSource
from streamcoder.devices.links import Link, PipeLink, SerialLink, TcpLink
from streamcoder.devices.lsl import LslSource, lsl_name
from streamcoder.devices.polar import PolarSource, strap_name
from streamcoder.devices.simulator import Simulator
from streamcoder.errors import DataError, UsageError, reading
from streamcoder.formats.arrays import NpySource
from streamcoder.formats.edf.source import EdfSource
from streamcoder.formats.foreign import check_kind, is_binary
from streamcoder.formats.hospital.aecg import AecgSource
from streamcoder.formats.hospital.dicom import DicomSource
from streamcoder.formats.hospital.ishne import IshneSource
from streamcoder.formats.hospital.muse import MuseSource
from streamcoder.formats.matlab import MatlabSource
from streamcoder.formats.raw import RAW_FORMS, RawDecoder, RawSource, raw_format
from streamcoder.formats.recording import Options
from streamcoder.formats.sink import free_text
from streamcoder.formats.text.files import COMPRESSED_SUFFIXES
from streamcoder.formats.text.lines import encoding_of
from streamcoder.formats.text.source import TextSource
from streamcoder.formats.wfdb.header import parts_of
from streamcoder.formats.wfdb.source import WfdbSource
from streamcoder.source import Source

Spec = str | os.PathLike[str]


@dataclass(frozen=True)
class FileFormat:
    """A reader, and the --format names and extensions that call for it.

    `content` is a pattern of the first bytes. Without extensions, a format is known by that alone.
    """

    open: Callable[[Path, Options], Source]
    names: tuple[str, ...]
    suffixes: tuple[str, ...] = ()
    content: bytes | None = None

    def fits(self, start: bytes) -> bool:
        return bool(self.content and re.match(self.content, start, re.DOTALL))


def _xml(root: str) -> bytes:
    """The pattern of XML with this `root`, after any declarations and comments."""
    return (
        rb"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^[>]*(?:\[.*?\]\s*)?>\s*)*+<(?:\w+:)?%b[\s>]"
        % root.encode()
    )


def _open_archive(path: Path, options: Options) -> Source:
    if options.rate or options.unit:
        raise UsageError(f"{path.name} is an archive, which knows its rate and unit; drop --rate and --unit")
    return ArchiveSource(path, options.leads)


_TEXT_SUFFIXES = tuple(
    kind + wrap for kind in (".csv", ".tsv", ".txt") for wrap in ("", *COMPRESSED_SUFFIXES)
)
TEXT = FileFormat(TextSource, ("text", "csv"), _TEXT_SUFFIXES)
WFDB = FileFormat(WfdbSource, ("wfdb",), (".hea",))
ARCHIVE = FileFormat(_open_archive, ("ecgz",), (".ecgz",), rb"ECGZ\xec")
MATLAB = FileFormat(MatlabSource, ("mat",), (".mat",), rb"MATLAB \d\.\d MAT-file")
FILE_FORMATS = (
    WFDB,
    # A table of numbers can begin as EDF does, but soon has a line's end.
    FileFormat(EdfSource, ("edf", "bdf"), (".edf", ".bdf"), rb"0 {7}(?![^\x80-\xff]{0,71}\n)|\xffBIOSEMI"),
    FileFormat(NpySource, ("npy",), (".npy",), rb"\x93NUMPY"),
    FileFormat(DicomSource, ("dicom",), content=rb".{128}DICM"),
    FileFormat(IshneSource, ("ishne",), content=rb"ISHNE1\.0"),
    FileFormat(MuseSource, ("muse",), content=_xml("RestingECG")),
    FileFormat(AecgSource, ("aecg",), content=_xml("AnnotatedECG")),
    MATLAB,
    TEXT,
    ARCHIVE,
)
_LINKS: dict[str, Callable[[str], Link]] = {
    r"-$": lambda _: PipeLink(),
    r"tcp:": TcpLink,
    r"serial:|/dev/(?:tty.|cu\.|serial/|rfcomm|pts/)|(?i:COM\d+)(?:$|\?)": SerialLink,
}
# Devices with a protocol of their own: how to open one, and how to check its name without touching it.
_DEVICES: dict[str, tuple[Callable[[str, Options], Source], Callable[[str, Options], str]]] = {
    "lsl:": (LslSource, lambda spec, _: lsl_name(spec)),
    "ble:": (PolarSource, strap_name),
}


def open_source(
    spec: Spec,
    *,
    leads: Sequence[str | int] = (),
    rate: float | None = None,
    unit: str | None = None,
    format: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_column: str | int | None = None,
    annotations: bool = True,
    comments: bool = False,
) -> Source:
    """What `spec` names: a file, `-`, `tcp://HOST:PORT`, `serial:PORT`, `lsl:NAME`, `ble:NAME` or `sim`.

    Free text can hold personal details: so a file's `annotations` can be left out, and a WFDB header's
    `comments` are, unless they are asked for.
    """
    for_text = {
        "separator": separator,
        "decimal": decimal,
        "skip_rows": skip_rows,
        "time_column": time_column,
    }
    options = _options(
        format, leads=leads, rate=rate, unit=unit, annotations=annotations, comments=comments, **for_text
    )
    if raw_format(format) or _device(spec) or (isinstance(spec, str) and _is_simulator(spec)):
        options.check_not_text(spec)
    if link := _link(spec, options):
        return LinkSource(link, options)
    if device := _device(spec):
        return _DEVICES[device][0](str(spec), options)
    return _open_stored(spec, options)


def check_device(spec: str, **given: Any) -> None:
    """Raise what `open_source` would for a live source, as far as that is known without touching it."""
    options = _options(**given)
    if device := _device(spec):
        _DEVICES[device][1](spec, options)
    elif (link := _link(spec, options)) and raw_format(options.format):
        RawDecoder(link.address, options)


def is_live(spec: Spec) -> bool:
    """Whether opening `spec` would touch a device, a pipe or the network."""
    return _link(spec, Options()) is not None or _device(spec) is not None


def is_path(spec: str) -> bool:
    """Whether `spec` is written as a file's name, rather than as a device or the simulator."""
    return not re.match("|".join([*_LINKS, *_DEVICES]), spec) and not _is_simulator(spec)


def _device(spec: Spec) -> str | None:
    return next((prefix for prefix in _DEVICES if isinstance(spec, str) and spec.startswith(prefix)), None)


def _is_simulator(spec: str) -> bool:
    return spec.partition(":")[0] == "sim"


def _options(format: str | None = None, **given: Any) -> Options:
    names = [name for kind in FILE_FORMATS for name in kind.names]
    if format is not None and format.lower() not in names and not raw_format(format):
        raise UsageError(
            f"there is no format {format!r}; give --format one of {', '.join(names)}, or for raw integers "
            f"{RAW_FORMS}, with xN after it for N interleaved channels"
        )
    return Options(format=format and format.lower(), **given)


def _link(spec: Spec, options: Options) -> Link | None:
    text = os.fspath(spec)
    link = next((make(text) for start, make in _LINKS.items() if re.match(start, text)), None)
    if spec == "-" and _redirected_input():
        return None
    with reading(text):
        if link is None and Path(text).is_fifo():
            link = PipeLink(Path(text))
    if link and options.format and options.format not in TEXT.names and not raw_format(options.format):
        raise UsageError(
            f"{link.address} can carry text or raw integers; name a file to read {options.format}"
        )
    return link


def _redirected_input() -> Path | None:
    """The file behind `< FILE`, which reads better as a file than as a pipe."""
    path = Path(os.path.realpath("/dev/stdin"))
    try:
        at_start = stat.S_ISREG(os.fstat(0).st_mode) and os.lseek(0, 0, os.SEEK_CUR) == 0
    except OSError:
        return None
    return path if at_start and path.is_file() and path.parent != Path("/dev/fd") else None


def _open_stored(spec: Spec, options: Options) -> Source:
    if isinstance(spec, str) and _is_simulator(spec):
        return Simulator.from_spec(spec, options)
    path = (spec == "-" and _redirected_input()) or Path(spec)
    with reading(path):
        header = _header_of(path) if options.format in (None, *WFDB.names) else None
        source = WfdbSource(header, options) if header else _open_file(path, options)
    if not isinstance(source, TextSource):
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(source)
            options.check_not_text(path.name)
            on_failure.pop_all()
    source.files = (header, *parts_of(header)) if header else (path,)
    source._reopen = partial(_open_stored, path.absolute(), options)
    _withhold(source, options)
    return source


def _withhold(source: Source, options: Options) -> None:
    """Take the free text from `source` that is not to be passed on, and name it in its `left_out`."""
    signal = source.signal
    # An archive has comments only because they were asked for once.
    comments = options.comments or (options.annotations and isinstance(source, ArchiveSource))
    if not options.annotations:
        with reading(source.name):
            count = sum(1 for _ in source._stored_annotations())
        source._withhold_annotations()
        source.left_out += tuple(free_text(count, signal.leads, ()))
    if signal.comments:
        source.signal = replace(source.signal, comments=signal.comments if comments else ())
        source.left_out += (
            () if comments else (f"{free_text(0, (), signal.comments)[0]} (--comments keeps all)",)
        )


def _open_file(path: Path, options: Options) -> Source:
    if journal_files(path):
        return ARCHIVE.open(path, options)
    if path.is_dir():
        raise UsageError(f"{path} is a folder; name a recording in it")
    if path.is_symlink() and not path.exists():
        raise DataError(f"{path} is a link to {path.readlink()}, which is not there")
    try:
        path.stat()  # as `exists` would hide any other cause, from Python 3.14 on
    except (FileNotFoundError, NotADirectoryError, ValueError):
        hint = "a source is a file, -, tcp://HOST:PORT, serial:PORT, lsl:NAME, ble:NAME or sim"
        raise DataError(f"there is no file or WFDB record {path}; {hint}") from None
    if raw_format(options.format):
        return RawSource(path, options)
    return _format_of(path, options).open(path, options)


def format_by_name(path: Path) -> FileFormat | None:
    """The format that the extension of `path` stands for."""
    return next((kind for kind in FILE_FORMATS if path.name.lower().endswith(kind.suffixes)), None)


def _header_of(path: Path) -> Path | None:
    """The WFDB header that `path` means: itself, a record's name, or a record's signal file."""
    if format_by_name(path) not in (None, MATLAB) and path.is_file():
        return path if format_by_name(path) is WFDB else None
    headers = [Path(f"{path}.hea")] + ([path.with_suffix(".hea")] if path.suffix in (".dat", ".mat") else [])
    return next((header for header in headers if header.is_file()), None)


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def format_by_content(start: bytes) -> FileFormat | None:
    as_text = start.decode(encoding_of(start), "replace").lstrip("\ufeff").encode()
    return next((kind for kind in FILE_FORMATS if kind.fits(start) or kind.fits(as_text)), None)


def _format_of(path: Path, options: Options) -> FileFormat:
    if options.format:
        return next(kind for kind in FILE_FORMATS if options.format in kind.names)
    if not (start := start_of(path)):
        raise DataError(f"{path} is empty")
    if (by_content := format_by_content(start)) is None:
        check_kind(path, start)
    # Text is what any file may be named as.
    by_name = format_by_name(path)
    if by_name is MATLAB and not is_binary(start):  # `save -ascii`
        by_name = TEXT
    kind = by_content if by_content and by_name in (None, TEXT, MATLAB) else by_name
    if kind is None and is_binary(start):
        raise DataError(
            f"{path} is of no known format. Only if it is raw integers without any header, add --rate and "
            "the --format that its maker states"
        )
    return kind or TEXT

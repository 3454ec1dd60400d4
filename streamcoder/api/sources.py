"""The tables of sources: how a spec or a file's name leads to its reader.

A spec is tried as each of these in turn:

1. A link, such as `tcp://HOST:PORT` or a pipe, which carries lines of text or raw integers.
2. A device with a protocol of its own, such as `lsl:NAME`.
3. The simulator.
4. A WFDB record, a journal's folder, or a file. A file's format is the one given, or else that of its
   extension. Where the extension says little, as .txt and .mat do, the first bytes decide.
"""

import contextlib
import os
import re
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.archive import ArchiveSource
from streamcoder.archive.channels import source_of_channels
from streamcoder.archive.source import NO_STAYS, open_recorded
from streamcoder.archive.timeline import journal_files
from streamcoder.devices.link_source import LinkSource
from streamcoder.devices.links import NO_SOURCE, Link, PipeLink, SerialLink, TcpLink
from streamcoder.devices.lsl import LslSource, lsl_name
from streamcoder.devices.polar import PolarSource, strap_name
from streamcoder.devices.simulator import Simulator
from streamcoder.errors import DataError, UsageError, reading
from streamcoder.formats.edf.source import EdfSource
from streamcoder.formats.foreign import check_kind, is_binary
from streamcoder.formats.hospital.aecg import AecgSource
from streamcoder.formats.hospital.dicom import DicomSource
from streamcoder.formats.hospital.ishne import IshneSource
from streamcoder.formats.hospital.muse import MuseSource
from streamcoder.formats.hospital.philips import PhilipsSource
from streamcoder.formats.labs import open_acq, open_xdf
from streamcoder.formats.matlab import open_matlab
from streamcoder.formats.npy import NpySource, open_npz
from streamcoder.formats.parquet.source import ParquetSource
from streamcoder.formats.raw import RAW_FORMS, RawDecoder, RawSource, raw_format
from streamcoder.formats.recording import Options
from streamcoder.formats.sink import free_text
from streamcoder.formats.spreadsheets import SpreadsheetSource
from streamcoder.formats.table.source import TableSource
from streamcoder.formats.text.files import COMPRESSED_SUFFIXES
from streamcoder.formats.text.lines import encoding_of
from streamcoder.formats.text.source import TextSource
from streamcoder.formats.wfdb.header import parts_of
from streamcoder.formats.wfdb.source import WfdbSource
from streamcoder.source import Source
from streamcoder.spelling import spelled
from streamcoder.stream.nats.broker import is_broker, without_secrets

Spec = str | os.PathLike[str]

START_BYTES = 4096  # of a file, by which its format is told


@dataclass(frozen=True)
class FileFormat:
    """A reader, and the --format names and extensions that call for it.

    `content` is a pattern of the first bytes. Without extensions, a format is known by that alone.
    """

    open: Callable[[Path, Options], Source]
    names: tuple[str, ...]
    suffixes: tuple[str, ...] = ()
    content: bytes | None = None

    @property
    def is_known_by_name(self) -> bool:
        """Whether its first bytes may be those of any container, such as a zip archive."""
        return bool({"npz", "xdf", "acq", "excel"} & set(self.names))

    def fits(self, start: bytes) -> bool:
        return bool(self.content and re.match(self.content, start, re.DOTALL))


class DeviceKind(NamedTuple):
    """A device with a protocol of its own. `check` raises for a wrong spec, without touching the device."""

    open: Callable[[str, Options], Source]
    check: Callable[[str, Options], object]


def _xml(root: str) -> bytes:
    """The pattern of XML with this `root`, after any declarations and comments."""
    declaration = rb"<\?.*?\?>"
    comment = rb"<!--.*?-->"
    doctype = rb"<!DOCTYPE[^[>]*(?:\[.*?\]\s*)?>"
    return rb"\s*(?:(?:%b|%b|%b)\s*)*+<(?:\w+:)?%b[\s>]" % (declaration, comment, doctype, root.encode())


def _open_archive(path: Path, options: Options) -> Source:
    if options.rate or options.unit:
        raise UsageError(f"{path.name} is an archive, which knows its rate and unit; drop --rate and --unit")
    with contextlib.ExitStack() as on_failure:
        recorded = on_failure.enter_context(open_recorded(path, options.stay))
        source = source_of_channels(recorded, options.leads)
        on_failure.pop_all()
    return source


_TEXT_SUFFIXES = tuple(
    kind + wrap for kind in (".csv", ".tsv", ".txt") for wrap in ("", *COMPRESSED_SUFFIXES)
)
TEXT = FileFormat(TextSource, ("text", "csv"), _TEXT_SUFFIXES)
WFDB = FileFormat(WfdbSource, ("wfdb",), (".hea",))
ARCHIVE = FileFormat(_open_archive, ("ecgz",), (".ecgz",), rb"ECGZ\xec")
MATLAB = FileFormat(open_matlab, ("mat",), (".mat",), rb"MATLAB \d\.\d MAT-file")
FILE_FORMATS = (
    WFDB,
    # A table of numbers can begin as EDF does, but soon has a line's end.
    FileFormat(EdfSource, ("edf", "bdf"), (".edf", ".bdf"), rb"0 {7}(?![^\x80-\xff]{0,71}\n)|\xffBIOSEMI"),
    FileFormat(NpySource, ("npy",), (".npy",), rb"\x93NUMPY"),
    FileFormat(DicomSource, ("dicom",), content=rb".{128}DICM|[\x02\x08]\0.{6,400}?1\.2\.840\.10008\."),
    FileFormat(IshneSource, ("ishne",), content=rb"ISHNE1\.0"),
    FileFormat(MuseSource, ("muse",), content=_xml("RestingECG")),
    FileFormat(AecgSource, ("aecg",), content=_xml("AnnotatedECG")),
    FileFormat(PhilipsSource, ("philips",), content=_xml("restingecgdata")),
    FileFormat(open_npz, ("npz",), (".npz",)),
    FileFormat(open_xdf, ("xdf",), (".xdf", ".xdfz"), rb"XDF:"),
    FileFormat(open_acq, ("acq",), (".acq",)),
    FileFormat(
        SpreadsheetSource,
        ("excel", "xlsx", "xls", "ods"),
        (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        rb"PK\x03\x04.*(?:xl/|opendocument\.spreadsheet)",
    ),
    FileFormat(ParquetSource, ("parquet",), (".parquet",), rb"PAR1"),
    MATLAB,
    TEXT,
    ARCHIVE,
)
# By a pattern of the spec's start.
_LINKS: dict[str, Callable[[str], Link]] = {
    r"-$": lambda _: PipeLink(),
    r"tcp:": TcpLink,
    r"serial:|/dev/(?:tty.|cu\.|serial/|rfcomm|pts/)|(?i:COM\d+)(?:$|\?)": SerialLink,
}
_DEVICES = {
    "lsl:": DeviceKind(LslSource, lambda spec, _: lsl_name(spec)),
    "ble:": DeviceKind(PolarSource, strap_name),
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
    stay: str | None = None,
) -> Source:
    """What `spec` names: a file, `-`, `tcp://HOST:PORT`, `serial:PORT`, `lsl:NAME`, `ble:NAME` or `sim`.

    Free text can hold personal details: so a file's `annotations` can be left out, and a WFDB header's
    `comments` are, unless they are asked for. A journal's folder gives its latest `stay` by default.
    """
    options = _options(
        format,
        leads=leads,
        rate=rate,
        unit=unit,
        separator=separator,
        decimal=decimal,
        skip_rows=skip_rows,
        time_column=time_column,
        annotations=annotations,
        comments=comments,
        stay=stay,
    )
    if stay is not None and not journal_files(Path(spec)):
        raise UsageError(NO_STAYS)
    source = _open_named(spec, options)
    source._spec = os.fspath(spec)
    return source


def _open_named(spec: Spec, options: Options) -> Source:
    _refuse_coded(spec)
    device = _device(spec)
    if raw_format(options.format) or device or _is_simulator(spec):
        options.check_not_text(spec)
    if link := _link(spec, options):
        return LinkSource(link, options)
    if device:
        return device.open(str(spec), options)
    if _is_simulator(spec):
        return Simulator.from_spec(str(spec), options)
    if spec == "-" and (redirected := _redirected_input()):
        return _open_stored(redirected, options)
    return _open_stored(Path(spec), options)


def check_device(spec: str, **given: Any) -> None:
    """Raise what `open_source` would for a live source, as far as that is known without touching it."""
    _refuse_coded(spec)
    options = _options(**given)
    if device := _device(spec):
        device.check(spec, options)
    elif (link := _link(spec, options)) and raw_format(options.format):
        RawDecoder(link.address, options)


def is_live(spec: Spec) -> bool:
    """Whether opening `spec` would touch a device, a pipe or the network."""
    return _is_coded(spec) or _link(spec, Options()) is not None or _device(spec) is not None


def is_path(spec: str) -> bool:
    """Whether `spec` is written as a file's name, rather than as a device or the simulator."""
    return not re.match("|".join([*_LINKS, *_DEVICES]), spec) and not (_is_simulator(spec) or _is_coded(spec))


def _refuse_coded(spec: Spec) -> None:
    if _is_coded(spec):
        raise UsageError(f"{without_secrets(str(spec))} {NO_SOURCE}")


def _is_coded(spec: Spec) -> bool:
    """Whether `spec` can only be a publisher or a broker."""
    return isinstance(spec, str) and (spec.startswith("ipc://") or is_broker(spec))


def _device(spec: Spec) -> DeviceKind | None:
    for prefix, kind in _DEVICES.items():
        if isinstance(spec, str) and spec.startswith(prefix):
            return kind
    return None


def _is_simulator(spec: Spec) -> bool:
    return isinstance(spec, str) and spec.partition(":")[0] == "sim"


def _options(format: str | None = None, **given: Any) -> Options:
    names = [name for kind in FILE_FORMATS for name in kind.names]
    if format is not None and format.lower() not in names and not raw_format(format):
        raise UsageError(
            f"there is no format {format!r}; give --format one of {', '.join(names)}, or for raw integers "
            f"{RAW_FORMS}, with xN after it for N interleaved channels"
        )
    return Options(format=format and format.lower(), **given)


def _link(spec: Spec, options: Options) -> Link | None:
    if spec == "-" and _redirected_input():
        return None
    link = _link_named(os.fspath(spec))
    can_carry_format = options.format is None or options.format in TEXT.names or raw_format(options.format)
    if link and not can_carry_format:
        raise UsageError(
            f"{link.address} can carry text or raw integers; name a file to read {options.format}"
        )
    return link


def _link_named(name: str) -> Link | None:
    for pattern, make_link in _LINKS.items():
        if re.match(pattern, name):
            return make_link(name)
    with reading(name):
        if Path(name).is_fifo():
            return PipeLink(Path(name))
    return None


def _redirected_input() -> Path | None:
    """The file behind `< FILE`, which reads better as a file than as a pipe."""
    try:
        is_unread_file = stat.S_ISREG(os.fstat(0).st_mode) and os.lseek(0, 0, os.SEEK_CUR) == 0
    except OSError:
        return None
    path = Path(os.path.realpath("/dev/stdin"))
    has_name = path.is_file() and path.parent != Path("/dev/fd")
    if is_unread_file and has_name:
        return path
    return None


def _open_stored(path: Path, options: Options) -> Source:
    source: Source
    with reading(path):
        may_be_wfdb = options.format in (None, *WFDB.names)
        if may_be_wfdb and (header := _header_of(path)):
            check_kind(header, start_of(header))
            source = WfdbSource(header, options)
            source.files = (header, *parts_of(header))
        else:
            source = _open_file(path, options)
            source.files = (path,)
    with contextlib.ExitStack() as on_failure:
        on_failure.enter_context(source)
        if not isinstance(source, TableSource):
            options.check_not_text(path.name)
        elif not isinstance(source, TextSource):  # any table may have a time column
            replace(options, time_column=None).check_not_text(path.name)
        _withhold_free_text(source, options)
        on_failure.pop_all()
    source._reopen = partial(_open_stored, path.absolute(), options)
    return source


def _withhold_free_text(source: Source, options: Options) -> None:
    """Take the free text from `source` that is not to be passed on, and name it in its `left_out`."""
    signal = source.signal
    if not options.annotations:
        with reading(source.name):
            count = sum(1 for _ in source._stored_annotations())
        source._withhold_annotations()
        source.left_out += tuple(free_text(count, signal.leads, ()))

    if not signal.comments:
        return
    # An archive has comments only because they were asked for once.
    if options.comments or (options.annotations and isinstance(source, ArchiveSource)):
        source.signal = replace(source.signal, comments=signal.comments)
    else:
        source.signal = replace(source.signal, comments=())
        [comments] = free_text(0, (), signal.comments)
        source.left_out += (spelled(f"{comments} (--comments keeps all)"),)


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
    kind = format_by_name(path)
    if kind is WFDB and path.is_file():
        return path
    if kind not in (None, MATLAB) and path.is_file():  # a .mat can be a record's signal file
        return None
    headers = [Path(f"{path}.hea")]
    if path.suffix in (".dat", ".mat"):
        headers.append(path.with_suffix(".hea"))
    return next((header for header in headers if header.is_file()), None)


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(START_BYTES)


def format_by_content(start: bytes) -> FileFormat | None:
    for kind in FILE_FORMATS:
        if kind.fits(start):
            return kind
    # Only now is it worth importing what finds a text's encoding.
    as_text = start.decode(encoding_of(start), "replace").lstrip("\ufeff").encode()
    return next((kind for kind in FILE_FORMATS if kind.fits(as_text)), None)


def _format_of(path: Path, options: Options) -> FileFormat:
    if options.format:
        return next(kind for kind in FILE_FORMATS if options.format in kind.names)
    start = start_of(path)
    if not start:
        raise DataError(f"{path} is empty")
    by_content = format_by_content(start)
    by_name = format_by_name(path)
    is_named_container = by_name and by_name.is_known_by_name and is_binary(start)
    if by_content is None and not is_named_container:
        check_kind(path, start)
    may_be_text = by_name and (by_name is MATLAB or "excel" in by_name.names)
    if may_be_text and not is_binary(start):  # as `save -ascii` writes, and many an "export to Excel"
        by_name = TEXT
    name_says_little = by_name in (None, TEXT, MATLAB)
    if by_content and name_says_little:
        return by_content
    if by_name:
        return by_name
    if is_binary(start):
        raise DataError(
            f"{path} is of no known format. Only if it is raw integers without any header, add --rate and "
            "the --format that its maker states"
        )
    return TEXT

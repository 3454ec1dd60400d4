"""Every command's arguments."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from datetime import datetime
from math import inf
from typing import Any, NoReturn

from streamcoder import __version__

SOURCE = (
    "a recording's file or a journal's folder; -, tcp://HOST:PORT, serial:PORT, lsl:NAME, ble:NAME or sim"
)
OUTPUT = (
    ".npy, .csv, .parquet, .hea, .edf, .bdf or .ecgz; - for CSV on standard output; "
    "lsl:NAME for an LSL outlet"
)
HTTP = "serve the live page, such as 127.0.0.1:8080"
CLOCK_TIME = "in a table's first column, in place of seconds"
INSECURE = "reach beyond this machine without encryption"
PLAIN_HTTP = "serve the page beyond this machine, although it is not encrypted"
FORCE = "replace files that could not be made again"
NAME = "to store in the archive (default: none, so it goes by its file's name)"

Add = Callable[..., object]  # `add_argument`


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -0:10:00 is a value, as -600 is

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"streamcoder: error: {message}; see `{self.prog} --help`\n")


def parse(words: Sequence[str]) -> Namespace:
    parser = make_parser()
    if "" in words:  # as a path it would mean this folder
        parser.error("an argument is empty, as an unset shell variable would be")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        parser.prog += f" {arguments.command}"
        parser.error(f"unknown arguments: {' '.join(unknown)}")
    return arguments


def make_parser() -> ArgumentParser:
    description = "A streaming ECG coder with a guaranteed error. Start with: streamcoder demo"
    parser = _Parser(prog="streamcoder", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"streamcoder {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for define in _COMMANDS:
        name = define.__name__.removeprefix("_")
        summary = define.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        define(command, command.add_argument)
    return parser


def _clock_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no ISO 8601 time, such as 2026-03-01T22:15:00+01:00") from None


def _max_error(text: str) -> tuple[str, float]:
    """The name is empty for the ECG's own."""
    name, _, limit = text.rpartition("=")
    try:
        return name.strip(), float(limit)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor NAME=ERROR, such as ABP=1") from None


def _process_id(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise ArgumentTypeError(f"{text!r} is no process id")
    return int(text)


def _demo(parser: ArgumentParser, add: Add) -> None:
    """Run a simulated ECG through publisher, decoder and monitor."""
    add("--seconds", type=float, metavar="N", help="of signal (default 30, or 600 with --http)")
    add("--speed", default="1", metavar="X|max", help="times real time (default 1)")
    add("--http", metavar="HOST:PORT", help=HTTP)
    add("--insecure", action="store_true", help=PLAIN_HTTP)
    _fidelity(parser, "plain")


def _model(parser: ArgumentParser, add: Add) -> None:
    """Approximate the first chosen lead as the paper does, and report its sparsity."""
    add("source", metavar="SOURCE", help=SOURCE)
    add("--prd", type=float, default=0.53, metavar="PERCENT", help="of each segment (default 0.53)")
    add("--method", type=str.lower, choices=["oomp", "omp"], default="oomp", help="of pursuit (default oomp)")
    add("-o", "--output", metavar="FILE.parquet", help="write the atoms of every lead, a row for each")
    add("--plot", metavar="FILE.png", help="draw the paper's Figure 5")
    add("--force", action="store_true", help=FORCE)
    add("--json", action="store_true", help="print JSON")
    _source(parser)
    _dictionary(parser)


def _publish(parser: ArgumentParser, add: Add) -> None:
    """Code a source and send it to subscribers, or as a gateway to a hub."""
    add("source", metavar="SOURCE", help=SOURCE)
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("--bind", metavar="ENDPOINT", help="serve subscribers there, such as tcp://127.0.0.1:5556")
    either(
        "--connect", metavar="ENDPOINT", help="dial a hub at tcp://HOST:PORT, or a broker at nats://HOST:PORT"
    )
    add("--name", help="of the stream (default: the source's)")
    add("--speed", default="1", metavar="X|max", help="times real time (default 1)")
    add(
        "--delay",
        type=float,
        metavar="SECONDS",
        help="that a sample may wait, 0.05 to 60 (default: a segment)",
    )
    add = parser.add_argument_group("with --connect").add_argument
    add("--spool", metavar="FOLDER", help="where messages wait for the hub (default: in your state folder)")
    add("--server-key", metavar="FILE", help="the hub's .key file")
    add = parser.add_argument_group("with --bind").add_argument
    add("--pub", metavar="ENDPOINT", help="also send on a plain PUB socket, which fills nothing in")
    add("--wait-for", type=int, default=0, metavar="N", help="start once N subscribers are there")
    add("--history", type=float, default=inf, metavar="SECONDS", help="kept to fill in (default: to 64 MiB)")
    add("--linger", type=float, default=30, metavar="SECONDS", help="for subscribers at the end (default 30)")
    add = parser.add_argument_group("encryption").add_argument
    add("--key", metavar="FILE", help="your .key_secret file")
    add("--allow", action="append", default=[], metavar="FILE", help="a client's .key file; repeatable")
    add("--insecure", action="store_true", help=INSECURE)
    _source(parser, passed_on=True)
    _fidelity(parser, "plain, or adaptive with --connect")
    _dictionary(parser)


def _subscribe(parser: ArgumentParser, add: Add) -> None:
    """Receive streams until they end, and save them."""
    add("endpoints", nargs="+", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5556")
    add(
        "-o",
        "--output",
        metavar="OUT",
        help=f"{OUTPUT}. {{stream}} and {{stay}} are filled in. Default: print sr",
    )
    add("--annotations", action="store_true", help="ask for annotations, prefiltering and comments too")
    add("--findings", action="store_true", help="print a daemon's segments, beats and events as JSON lines")
    add("--clock-time", action="store_true", help=CLOCK_TIME)
    add("--force", action="store_true", help=FORCE)
    _client(parser, following=True)


def _monitor(parser: ArgumentParser, add: Add) -> None:
    """Show local sr, heart rate and events, live or for a file."""
    add(
        "endpoints",
        nargs="+",
        metavar="ENDPOINT|FILE|FOLDER",
        help="publishers, one source, or a folder to sum up",
    )
    add("--json", action="store_true", help="print each segment, beat and event as a line of JSON")
    add("--http", metavar="HOST:PORT", help=HTTP)
    add("--speed", metavar="X|max", help="times real time (default max for a file, or 1 with --http)")
    reports = "a Holter report as .html, or its figures as .json or .csv; a row each for a folder; repeatable"
    add("--report", action="append", default=[], metavar="OUT", help=reports)
    add("--tables", metavar="FOLDER", help="write beats.parquet, events.parquet and segments.parquet there")
    add("--annotations", metavar="OUT.ann", help="write one stream's beats and events for WFDB")
    add("--force", action="store_true", help=FORCE)
    _batch(parser, "processes, for a folder")
    add_threshold = _thresholds(parser)
    add_threshold("--stale", type=float, metavar="SECONDS", help="with nothing arriving (default 5)")
    _client(parser, following=True)
    _source(parser)


def _view(parser: ArgumentParser, add: Add) -> None:
    """Look through a recording in a browser."""
    add("source", metavar="SOURCE", help="a recording's file, an archive, or a stream's folder in a journal")
    add("--against", metavar="ORIGINAL", help="draw the file that was encoded beneath it, with the error")
    add("--http", metavar="HOST:PORT", help="(default 127.0.0.1:8080, or else a free port)")
    add("--insecure", action="store_true", help=PLAIN_HTTP)
    _range(parser)
    _thresholds(parser)
    _source(parser)


def _encode(parser: ArgumentParser, add: Add) -> None:
    """Compress recordings into .ecgz archives."""
    add("sources", nargs="+", metavar="SOURCE", help=f"a folder of recordings, or {SOURCE}")
    add("-o", "--output", required=True, metavar="FILE.ecgz|FOLDER", help="a folder's current archives stay")
    add("--name", help=NAME)
    add("--force", action="store_true", help=FORCE)
    add("--verify", action="store_true", help="decode every segment and check its bound")
    add(
        "--start-time", type=_clock_time, metavar="TIME", help="of the first sample, such as 2026-03-01T22:15"
    )
    _batch(parser, "threads")
    _range(parser)
    _source(parser, passed_on=True)
    _fidelity(parser, "adaptive")
    _dictionary(parser)


def _decode(parser: ArgumentParser, add: Add) -> None:
    """Write an archive's samples in another format."""
    add("source", metavar="FILE.ecgz|FOLDER", help="or any other source, to convert it")
    add("-o", "--output", required=True, metavar="OUT|FOLDER", help=OUTPUT)
    kinds = ["hea", "edf", "bdf", "csv", "npy", "parquet", "ecgz"]
    add("--to", type=lambda kind: kind.lower().lstrip("."), choices=kinds, help="for a folder's recordings")
    add("--shift-days", type=int, default=0, metavar="N", help="move every date by so many days")
    add("--clock-time", action="store_true", help=CLOCK_TIME)
    add("--name", help=NAME)
    add("--force", action="store_true", help=FORCE)
    _batch(parser, "processes, for a folder")
    _range(parser)
    _source(parser, passed_on=True)


def _info(parser: ArgumentParser, add: Add) -> None:
    """Show what a source, an archive or a publisher holds."""
    add("source", metavar="SOURCE|FOLDER|ENDPOINT", help=SOURCE)
    add("--json", action="store_true", help="print JSON, in a line for each recording")
    _batch(parser, "processes, for a folder")
    _source(parser)
    _client(parser, following=False)


def _serve(_: ArgumentParser, add: Add) -> None:
    """Run the daemon: many streams, with journal, keys, monitoring and metrics."""
    add("config", metavar="CONFIG.toml")
    add("--check", action="store_true", help="only check the configuration")
    add("--reload", type=_process_id, metavar="PID", help="have that daemon reload, and fail if it does not")
    add("--insecure", action="store_true", help=INSECURE)


def _compile(parser: ArgumentParser, add: Add) -> None:
    """Compile everything now, as for an image or a read-only install."""


def _keygen(_: ArgumentParser, add: Add) -> None:
    """Make a key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    add("name", metavar="NAME")


# Each has a module of its name, with a function `run`.
_COMMANDS = (
    _demo,
    _model,
    _publish,
    _subscribe,
    _monitor,
    _view,
    _encode,
    _decode,
    _info,
    _serve,
    _keygen,
    _compile,
)


def _batch(parser: ArgumentParser, workers: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help=f"{workers} (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _thresholds(parser: ArgumentParser) -> Add:
    add = parser.add_argument_group("thresholds").add_argument
    add("--pause", type=float, metavar="SECONDS", help="without a beat (default 4)")
    add("--fast", type=float, metavar="N", help="beats a minute (default 130)")
    add("--slow", type=float, metavar="N", help="beats a minute (default 40)")
    return add


def _range(parser: ArgumentParser, *aliases: str) -> None:
    description = (
        "A TIME is seconds or H:MM:SS from the first sample, or a clock time such as 2026-03-01T22:15."
    )
    add = parser.add_argument_group("range", description).add_argument
    history = "of a publisher: its history from then on; if negative, before now" if aliases else None
    add("--start", "--from", *aliases, metavar="TIME", help=history)
    add("--end", metavar="TIME")


def _source(parser: ArgumentParser, passed_on: bool = False) -> None:
    if passed_on:
        add = parser.add_argument_group("free text, which can hold personal details").add_argument
        add("--no-annotations", action="store_true", help="leave out annotations and the channels' remarks")
        add("--comments", action="store_true", help="keep a WFDB header's comments")
    add = parser.add_argument_group("source, in place of what a file tells").add_argument
    leads = "from 0; repeatable (default: the ECG leads, or for an archive, WFDB or EDF all channels)"
    add("--lead", action="append", default=[], metavar="NAME|INDEX", help=leads)
    add("--rate", type=float, metavar="HZ")
    add("--unit", metavar="mV|uV|V")
    add("--format", help="such as wfdb, edf or text, or raw integers such as int16, int16x3 or ubit11")
    add("--separator", metavar="SIGN|tab|space", help="between a text's columns")
    add("--decimal", metavar=".|,", help="a text's decimal mark")
    add("--skip-rows", type=int, metavar="N", help="lines to ignore at the top of a text")
    add("--time-column", metavar="NAME|INDEX|none", help="of a text; all its columns count, from 0")
    add("--stay", metavar="ID", help="of a journal, as `info` lists them (default: the latest)")


def _fidelity(parser: ArgumentParser, profile: str) -> None:
    description = "Name a quality, or give bounds. All that are given hold for each segment and lead."
    add = parser.add_argument_group("fidelity", description).add_argument
    qualities = (
        "diagnostic (the default) keeps the waves' amplitudes; monitor is smaller, and for rhythm only"
    )
    add("--quality", choices=["monitor", "diagnostic", "lossless"], help=qualities)
    add("--rms", type=float, metavar="UV")
    limits = "0 is lossless; NAME=ERROR bounds a channel that is no ECG, in its own unit; repeatable"
    add("--max-error", type=_max_error, action="append", metavar="UV|NAME=ERROR", help=limits)
    add("--prd", type=float, metavar="PERCENT", help="of the stored integers, as in the paper")
    add("--prdn", type=float, metavar="PERCENT", help="the same without the segment's mean")
    add("--profile", choices=["plain", "adaptive"], help=f"(default {profile})")
    add("--restart", type=float, metavar="SECONDS", help="between an adaptive stream's restart points")


def _dictionary(parser: ArgumentParser) -> None:
    description = "The defaults follow the rate; these are those at 360 Hz."
    add = parser.add_argument_group("dictionary", description).add_argument
    add("--family", metavar="NAME", help="(CDF97)")
    add("--levels", metavar="FIRST:LAST", help="inclusive (3:7)")
    add("--shift", type=float, help="(0.25)")
    add("--segment", type=int, metavar="SAMPLES", help="(500)")
    add("--cosines", type=int, metavar="N", help="(10)")


def _client(parser: ArgumentParser, following: bool) -> None:
    add = parser.add_argument_group("publishers").add_argument
    if following:
        add("--name", action="append", default=[], help="only this stream; repeatable")
        _range(parser, "--since")
    add("--timeout", type=float, metavar="SECONDS", help="that a publisher may be away; inf for no limit")
    add("--key", metavar="FILE", help="your .key_secret file")
    add("--server-key", action="append", metavar="FILE", help="the publisher's .key file, or one for each")
    add("--insecure", action="store_true", help=INSECURE)

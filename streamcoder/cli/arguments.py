"""Every command's arguments."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

from streamcoder import __version__

SOURCE = "a WFDB record, EDF, text, .npy or .ecgz file; -, tcp://HOST:PORT, serial:PORT, lsl:NAME or sim"
OUTPUT = ".npy, .csv, .hea, .edf, .bdf or .ecgz; - for CSV on standard output; lsl:NAME for an LSL outlet"


class _Parser(ArgumentParser):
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
    for define in (_demo, _model, _publish, _subscribe, _monitor, _encode, _decode, _info, _serve, _keygen):
        summary = define.__doc__ or ""
        define(
            commands.add_parser(define.__name__[1:], help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def _demo(parser: ArgumentParser) -> None:
    """Run a simulated ECG through publisher, decoder and monitor."""
    parser.add_argument(
        "--seconds", type=float, metavar="N", help="of signal (default 30, or 600 with --http)"
    )
    _speed(parser, "1")
    _http(parser)
    _fidelity(parser, "plain")


def _model(parser: ArgumentParser) -> None:
    """Approximate the first chosen lead as the paper does, and report its sparsity."""
    parser.add_argument("source", metavar="SOURCE", help=SOURCE)
    parser.add_argument(
        "--prd", type=float, default=0.53, metavar="PERCENT", help="of each segment (default 0.53)"
    )
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=["oomp", "omp"],
        default="oomp",
        help="the selection rule (default oomp)",
    )
    parser.add_argument("--plot", metavar="FILE.png", help="draw the paper's Figure 5")
    _json(parser)
    _source(parser)
    _dictionary(parser)


def _publish(parser: ArgumentParser) -> None:
    """Code a source and send it to subscribers."""
    parser.add_argument("source", metavar="SOURCE", help=SOURCE)
    parser.add_argument("--bind", required=True, metavar="ENDPOINT", help="such as tcp://127.0.0.1:5556")
    parser.add_argument("--name", help="of the stream (default: the source's)")
    _speed(parser, "1")
    parser.add_argument(
        "--wait-for", type=int, default=0, metavar="N", help="start once N subscribers are there"
    )
    parser.add_argument(
        "--history",
        type=float,
        default=float("inf"),
        metavar="SECONDS",
        help="to keep for filling in (default: up to 64 MiB)",
    )
    parser.add_argument(
        "--linger",
        type=float,
        default=30,
        metavar="SECONDS",
        help="to wait for subscribers at the end (default 30)",
    )
    keys = parser.add_argument_group("encryption")
    keys.add_argument("--key", metavar="FILE", help="the publisher's .key_secret file")
    keys.add_argument(
        "--allow", action="append", default=[], metavar="FILE", help="a client's .key file; repeatable"
    )
    keys.add_argument("--insecure", action="store_true", help="bind beyond this machine without keys")
    _source(parser)
    _fidelity(parser, "plain")
    _dictionary(parser)


def _subscribe(parser: ArgumentParser) -> None:
    """Receive streams until they end, and save them."""
    parser.add_argument("endpoints", nargs="+", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5556")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help=f"{OUTPUT}. {{stream}} stands for the stream's name. Default: print sr",
    )
    _client(parser, following=True)


def _monitor(parser: ArgumentParser) -> None:
    """Show local sr, heart rate and events, live or for a file."""
    parser.add_argument("endpoints", nargs="+", metavar="ENDPOINT|FILE", help="publishers, or one source")
    parser.add_argument(
        "--json", action="store_true", help="print each segment, beat and event as a line of JSON"
    )
    _http(parser)
    _speed(parser, None, "max for a file, or 1 with --http")
    parser.add_argument("--report", metavar="OUT.html", help="write a one-page report of one stream")
    parser.add_argument(
        "--annotations", metavar="OUT.ann", help="write one stream's beats and events for WFDB"
    )
    limits = parser.add_argument_group("thresholds")
    limits.add_argument("--pause", type=float, metavar="SECONDS", help="without a beat (default 4)")
    limits.add_argument("--fast", type=float, metavar="N", help="beats a minute (default 130)")
    limits.add_argument("--slow", type=float, metavar="N", help="beats a minute (default 40)")
    limits.add_argument("--stale", type=float, metavar="SECONDS", help="with nothing arriving (default 5)")
    _client(parser, following=True)
    _source(parser)


def _encode(parser: ArgumentParser) -> None:
    """Compress recordings into .ecgz archives."""
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=f"a folder of recordings, or {SOURCE}")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE.ecgz|FOLDER",
        help="in a folder, finished archives are skipped",
    )
    parser.add_argument("--verify", action="store_true", help="decode every segment and check its bound")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _source(parser)
    _fidelity(parser, "adaptive")
    _dictionary(parser)


def _decode(parser: ArgumentParser) -> None:
    """Write an archive's samples in another format."""
    parser.add_argument("source", metavar="FILE.ecgz", help="or any other source, to convert it")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help=OUTPUT)
    parser.add_argument("--start", type=float, metavar="SECONDS", help="from the first sample")
    parser.add_argument("--end", type=float, metavar="SECONDS", help="from the first sample")
    _source(parser)


def _info(parser: ArgumentParser) -> None:
    """Show what a source, an archive or a publisher holds."""
    parser.add_argument("source", metavar="SOURCE|ENDPOINT", help=SOURCE)
    _json(parser)
    _source(parser)
    _client(parser, following=False)


def _serve(parser: ArgumentParser) -> None:
    """Run the daemon: many streams, with journal, keys, monitoring and metrics."""
    parser.add_argument("config", metavar="CONFIG.toml")
    parser.add_argument("--check", action="store_true", help="only check the configuration")
    parser.add_argument("--insecure", action="store_true", help="bind beyond this machine without keys")


def _keygen(parser: ArgumentParser) -> None:
    """Make a key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    parser.add_argument("name", metavar="NAME")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _http(parser: ArgumentParser) -> None:
    parser.add_argument("--http", metavar="HOST:PORT", help="serve the live page, such as 127.0.0.1:8080")


def _speed(parser: ArgumentParser, default: str | None, described: str = "1") -> None:
    parser.add_argument(
        "--speed", default=default, metavar="X|max", help=f"times real time (default {described})"
    )


def _source(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("source, where the file does not tell")
    group.add_argument(
        "--lead",
        action="append",
        default=[],
        metavar="NAME|INDEX",
        help="from 0; repeatable (default: all ECG leads)",
    )
    group.add_argument("--rate", type=float, metavar="HZ")
    group.add_argument("--unit", metavar="mV|uV|V")
    group.add_argument(
        "--format", help="wfdb, edf, npy, text, ecgz, or raw integers such as int16, int16x3 or ubit11"
    )


def _fidelity(parser: ArgumentParser, profile: str) -> None:
    description = "All that are given hold for each segment and lead. Default: --rms 15 --max-error 75."
    group = parser.add_argument_group("fidelity", description)
    group.add_argument("--rms", type=float, metavar="UV")
    group.add_argument("--max-error", type=float, metavar="UV", help="0 is lossless")
    group.add_argument("--prd", type=float, metavar="PERCENT", help="of the stored integers, as in the paper")
    group.add_argument("--prdn", type=float, metavar="PERCENT", help="the same without the segment's mean")
    group.add_argument("--profile", choices=["plain", "adaptive"], help=f"(default {profile})")
    group.add_argument(
        "--restart", type=float, metavar="SECONDS", help="between an adaptive stream's restart points"
    )


def _dictionary(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "dictionary", "The defaults follow the rate; these are those at 360 Hz."
    )
    group.add_argument("--family", metavar="NAME", help="(CDF97)")
    group.add_argument("--levels", metavar="FIRST:LAST", help="inclusive (3:7)")
    group.add_argument("--shift", type=float, help="(0.25)")
    group.add_argument("--segment", type=int, metavar="SAMPLES", help="(500)")
    group.add_argument("--cosines", type=int, metavar="N", help="(10)")


def _client(parser: ArgumentParser, following: bool) -> None:
    group = parser.add_argument_group("publishers")
    if following:
        group.add_argument("--name", action="append", default=[], help="only this stream; repeatable")
        group.add_argument(
            "--since",
            "--from",
            type=float,
            metavar="SECONDS",
            help="history: from the stream's start, or if negative before now",
        )
    group.add_argument(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="for which a publisher may be unreachable; inf for no limit",
    )
    group.add_argument("--key", metavar="FILE", help="your .key_secret file")
    group.add_argument(
        "--server-key",
        action="append",
        metavar="FILE",
        help="the publisher's .key file; or one for each endpoint",
    )

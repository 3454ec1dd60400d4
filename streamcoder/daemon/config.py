"""The daemon's configuration file, with every mistake reported by its key. docs/daemon.md describes each."""

import contextlib
import difflib
import math
import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamcoder.archive import Retention
from streamcoder.codec import Settings
from streamcoder.daemon.alerts import Webhook
from streamcoder.errors import DataError, StreamcoderError, UsageError
from streamcoder.monitor import Thresholds
from streamcoder.monitor.findings import KINDS
from streamcoder.sparse import parse_levels
from streamcoder.stream.keys import check_access, public_key
from streamcoder.stream.producer import parse_speed
from streamcoder.stream.protocol import MAX_STREAMS, check_stream_name
from streamcoder.stream.workers import MAX_WORKERS
from streamcoder.views.web.access import is_token, parse_address

Schema = dict[str, tuple[type, ...]]

NUMBER, INTEGER, TEXT, FLAG, LIST, TABLE = (int, float), (int,), (str,), (bool,), (list,), (dict,)
_WORDS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
_WORDS |= {list: "a list in brackets", dict: "a table"}

_TOP: Schema = {
    "stream": LIST + TABLE,
    **dict.fromkeys(["publish", "journal", "monitor", "http", "alerts", "defaults"], TABLE),
}
_PUBLISH: Schema = {
    "bind": TEXT,
    "pub": TEXT,
    "history": NUMBER,
    "workers": INTEGER,
    "key": TEXT,
    "allow": LIST,
    "insecure": FLAG,
}
_JOURNAL: Schema = {"folder": TEXT, **dict.fromkeys(["flush", "rotate", "max_days", "max_megabytes"], NUMBER)}
_MONITOR: Schema = {"enabled": FLAG, **dict.fromkeys(["pause", "fast", "slow", "stale"], NUMBER)}
_HTTP: Schema = {"address": TEXT, "token": TEXT}
_ALERTS: Schema = {"webhook": TEXT, "kinds": LIST}
_SOURCE: Schema = {"leads": LIST, "rate": NUMBER, "unit": TEXT, "format": TEXT}
_SOURCE |= {"separator": TEXT, "decimal": TEXT, "skip_rows": INTEGER, "time_column": TEXT + INTEGER}
_SOURCE |= {"annotations": FLAG, "comments": FLAG}
_BOUNDS = ("quality", "rms", "max_error", "prd", "prdn")
_SETTINGS: Schema = dict.fromkeys([*_BOUNDS, "shift", "restart"], NUMBER)
_SETTINGS |= dict.fromkeys(["quality", "profile", "family", "levels"], TEXT)
_SETTINGS |= dict.fromkeys(["segment", "cosines"], INTEGER)
_DEFAULTS: Schema = {**_SOURCE, **_SETTINGS, "speed": NUMBER + TEXT, "loop": FLAG}
_STREAM: Schema = {"name": TEXT, "source": TEXT, **_DEFAULTS}


def checked(values: Any, where: str, schema: Schema, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """`values`, if it is a table of known keys with the right types."""
    if not isinstance(values, dict):
        raise UsageError(f"{where} must be a table")
    for key, value in values.items():
        if key not in schema:
            similar = difflib.get_close_matches(key, schema, 1)
            cure = f"did you mean {similar[0]!r}?" if similar else f"the keys here are {', '.join(schema)}"
            raise UsageError(f"{where} has an unknown key {key!r}; {cure}")
        if type(value) not in schema[key]:
            kinds = [_WORDS[kind] for kind in schema[key] if kind is not int or float not in schema[key]]
            raise UsageError(f"{where}: {key} must be {' or '.join(kinds)}, not {value!r}")
    for key in required:
        if key not in values:
            raise UsageError(f"{where} lacks the key {key!r}; add it")
    return values


def positive(values: dict[str, Any], where: str, key: str, default: float) -> float:
    if not values.get(key, default) > 0:
        raise UsageError(f"{where}: {key} must be above 0, not {values[key]!r}")
    return values.get(key, default)


@contextlib.contextmanager
def blaming(where: str) -> Iterator[None]:
    """Say where in the file an error has its cause."""
    try:
        yield
    except StreamcoderError as error:
        raise type(error)(f"{where}: {error}") from error


@dataclass(frozen=True)
class StreamConfig:
    name: str
    source: str  # as written: a path counts from `Config.folder`
    options: dict[str, Any]  # for `open_source`
    settings: Settings
    speed: float
    loop: bool


@dataclass(frozen=True)
class JournalConfig:
    folder: Path
    flush: float
    retention: Retention


@dataclass(frozen=True)
class Config:
    path: Path
    folder: Path
    bind: str
    pub: str | None
    history: float
    workers: int | None
    key: Path | None
    allow: list[Path]
    public_key: bytes | None  # as the files were when this was read
    allowed_keys: list[bytes]
    insecure: bool
    journal: JournalConfig | None
    thresholds: Thresholds | None  # None if the streams are not monitored
    http: str | None
    token: str | None
    webhook: Webhook | None
    streams: list[StreamConfig]


def load_config(path: str | os.PathLike[str], insecure: bool = False) -> Config:
    """Read and check a configuration. Paths in it count from the file's folder."""
    try:
        document = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise UsageError(f"{path} is not UTF-8 text; save it as that") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from error
    with blaming(os.fspath(path)):
        return _config(checked(document, "the file", _TOP), Path(path), insecure)


def _config(document: dict[str, Any], path: Path, insecure: bool) -> Config:
    folder = path.parent
    publish = checked(document.get("publish", {}), "[publish]", _PUBLISH, ("bind",))
    http = checked(document["http"], "[http]", _HTTP, ("address",)) if "http" in document else {}
    monitor = dict(checked(document.get("monitor", {}), "[monitor]", _MONITOR))
    monitored = monitor.pop("enabled", bool(document.keys() & {"monitor", "http", "alerts"}))
    if "alerts" in document and not monitored:
        raise UsageError("[alerts] needs the monitor; remove `enabled = false` from [monitor]")
    with blaming("[monitor]"):
        thresholds = Thresholds(**monitor)
    if http:
        with blaming("[http] address"):
            parse_address(http["address"])
        if "token" in http and not is_token(http["token"]):
            raise UsageError(
                "[http] token: the HTTP token must be printable ASCII, without spaces and not empty"
            )
    if not 1 <= publish.get("workers", 1) <= MAX_WORKERS:
        raise UsageError(f"[publish]: workers must be from 1 to {MAX_WORKERS}, not {publish['workers']}")
    key, insecure = (
        folder / publish["key"] if "key" in publish else None,
        insecure or publish.get("insecure", False),
    )
    allow = [folder / str(name) for name in publish.get("allow", [])]
    for endpoint in ("bind", "pub"):
        if endpoint in publish:
            with blaming(f"[publish] {endpoint}, key and allow"):
                check_access(publish[endpoint], key, allow, insecure)
    return Config(
        path=path,
        folder=folder,
        bind=publish["bind"],
        pub=publish.get("pub"),
        history=positive(publish, "[publish]", "history", 600),
        workers=publish.get("workers"),
        key=key,
        allow=allow,
        public_key=public_key(key) if key else None,
        allowed_keys=list(map(public_key, allow)),
        insecure=insecure,
        journal=_journal(document["journal"], folder) if "journal" in document else None,
        thresholds=thresholds if monitored else None,
        http=http.get("address"),
        token=http.get("token"),
        webhook=_webhook(document["alerts"]) if "alerts" in document else None,
        streams=_streams(document),
    )


def check_reloadable(old: Config, new: Config) -> None:
    """Raise if they differ in what only a restart can change."""

    def fixed(config: Config) -> dict[str, object]:
        return {
            **{f"[publish] {key}": getattr(config, key) for key in ("bind", "pub", "history", "workers")},
            "[publish] key": config.public_key,
            "[journal] folder": config.journal and config.journal.folder,
            "[monitor] enabled": config.thresholds is not None,
            "[http] address": config.http,
        }

    if keys := [key for key, value in fixed(old).items() if value != fixed(new)[key]]:
        raise UsageError(f"only a restart can change {' and '.join(keys)}; undo that, or restart the daemon")


def _webhook(values: Any) -> Webhook:
    alerts = checked(values, "[alerts]", _ALERTS, ("webhook",))
    for kind in (kinds := alerts.get("kinds", list(KINDS))):
        if not isinstance(kind, str) or kind not in KINDS:
            raise UsageError(f"[alerts] kinds: there is no kind {kind!r}; choose from {', '.join(KINDS)}")
    if not kinds:
        raise UsageError("[alerts] kinds is empty, so nothing would be sent; name some, or leave the key out")
    with blaming("[alerts] webhook"):
        return Webhook(alerts["webhook"], frozenset(kinds))


def _journal(values: Any, folder: Path) -> JournalConfig:
    journal = checked(values, "[journal]", _JOURNAL, ("folder",))

    def number(key: str, default: float) -> float:
        return positive(journal, "[journal]", key, default)

    root = folder / journal["folder"]
    nearest = next(path for path in [root.absolute(), *root.absolute().parents] if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UsageError(f"[journal] folder: {nearest} is no writable folder; choose another")
    max_age, max_bytes = number("max_days", math.inf) * 86400, number("max_megabytes", math.inf) * 1e6
    retention = Retention(number("rotate", 3600), max_age, max_bytes)
    return JournalConfig(root, number("flush", 5), retention)


def _streams(document: dict[str, Any]) -> list[StreamConfig]:
    defaults = checked(document.get("defaults", {}), "[defaults]", _DEFAULTS)
    if isinstance(tables := document.get("stream", []), dict):
        raise UsageError("[stream] needs double brackets; write [[stream]] above each stream")
    if not 1 <= len(tables) <= MAX_STREAMS:
        raise UsageError(f"there must be 1 to {MAX_STREAMS} [[stream]] tables, each with a name and a source")
    streams: dict[str, StreamConfig] = {}
    for number, table in enumerate(tables, 1):
        own = checked(table, f"[[stream]] {number}", _STREAM, ("name", "source"))
        # A stream's own bound replaces the default one, rather than adding to it.
        inherited = {k: v for k, v in defaults.items() if k not in _BOUNDS or not own.keys() & {*_BOUNDS}}
        with blaming(f"[[stream]] {number} ({own['name']!r})"):
            if own["name"] in streams:
                raise UsageError("another stream has this name; choose a different one")
            streams[own["name"]] = _stream(inherited | own)
    return list(streams.values())


def _stream(values: dict[str, Any]) -> StreamConfig:
    check_stream_name(values["name"])
    settings = {key: values[key] for key in _SETTINGS if key in values}
    if "levels" in settings:
        settings["levels"] = parse_levels(settings["levels"])
    options = {key: values[key] for key in _SOURCE if key in values}
    speed, loop = parse_speed(values.get("speed", 1)), values.get("loop", False)
    return StreamConfig(values["name"], values["source"], options, Settings(**settings), speed, loop)

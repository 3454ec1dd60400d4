"""The daemon's configuration: the file's tables, checked against each other and made into what it runs on."""

import contextlib
import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from streamcoder.archive import Retention
from streamcoder.codec import Settings
from streamcoder.daemon.tables import (
    AlertsTable,
    DefaultsTable,
    HttpTable,
    JournalTable,
    MonitorTable,
    PublishTable,
    StreamTable,
    Table,
    TopTable,
    checked,
    given,
)
from streamcoder.daemon.webhook import Webhook
from streamcoder.errors import DataError, StreamcoderError, UsageError
from streamcoder.formats.recording import Options
from streamcoder.monitor import Thresholds
from streamcoder.monitor.findings import KINDS
from streamcoder.sparse import parse_levels
from streamcoder.stream.keys import check_access, public_key
from streamcoder.stream.producer import parse_speed
from streamcoder.stream.protocol import MAX_STREAMS, check_stream_name
from streamcoder.stream.workers import MAX_WORKERS
from streamcoder.views.web.access import is_token, parse_address

_BOUNDS = {"quality", "rms", "max_error", "prd", "prdn"}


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
        if isinstance(document.get("stream"), dict):
            raise UsageError("[stream] needs double brackets; write [[stream]] above each stream")
        return _config(checked(document, "the file", TopTable), Path(path), insecure)


def check_reloadable(old: Config, new: Config) -> None:
    """Raise if they differ in what only a restart can change."""
    before = _fixed_at_start(old)
    keys = [key for key, value in _fixed_at_start(new).items() if value != before[key]]
    if keys:
        raise UsageError(f"only a restart can change {' and '.join(keys)}; undo that, or restart the daemon")


def _fixed_at_start(config: Config) -> dict[str, object]:
    return {
        "[publish] bind": config.bind,
        "[publish] pub": config.pub,
        "[publish] history": config.history,
        "[publish] workers": config.workers,
        "[publish] key": config.public_key,
        "[journal] folder": config.journal.folder if config.journal else None,
        "[monitor] enabled": config.thresholds is not None,
        "[http] address": config.http,
    }


def _config(top: TopTable, path: Path, insecure: bool) -> Config:
    folder = path.parent
    publish = checked(top.publish, "[publish]", PublishTable)
    if publish.workers is not None and not 1 <= publish.workers <= MAX_WORKERS:
        raise UsageError(f"[publish]: workers must be from 1 to {MAX_WORKERS}, not {publish.workers}")
    key = None if publish.key is None else folder / publish.key
    allow = [folder / name for name in publish.allow]
    insecure = insecure or publish.insecure
    for name, endpoint in {"bind": publish.bind, "pub": publish.pub}.items():
        if endpoint is not None:
            with blaming(f"[publish] {name}, key and allow"):
                check_access(endpoint, key, allow, insecure)
    http = _http(top.http)
    return Config(
        path=path,
        folder=folder,
        bind=publish.bind,
        pub=publish.pub,
        history=publish.history,
        workers=publish.workers,
        key=key,
        allow=allow,
        public_key=public_key(key) if key else None,
        allowed_keys=list(map(public_key, allow)),
        insecure=insecure,
        journal=_journal(top.journal, folder),
        thresholds=_thresholds(top),
        http=http.address if http else None,
        token=http.token if http else None,
        webhook=_webhook(top.alerts),
        streams=_streams(top),
    )


def _http(values: Table | None) -> HttpTable | None:
    if values is None:
        return None
    http = checked(values, "[http]", HttpTable)
    with blaming("[http] address"):
        parse_address(http.address)
    if http.token is not None and not is_token(http.token):
        raise UsageError("[http] token: the HTTP token must be printable ASCII, without spaces and not empty")
    return http


def _thresholds(top: TopTable) -> Thresholds | None:
    """None if the streams are not monitored."""
    limits = given(checked(top.monitor or {}, "[monitor]", MonitorTable))
    is_needed = any(table is not None for table in (top.monitor, top.http, top.alerts))
    is_enabled = limits.pop("enabled", is_needed)
    if top.alerts is not None and not is_enabled:
        raise UsageError("[alerts] needs the monitor; remove `enabled = false` from [monitor]")
    with blaming("[monitor]"):
        thresholds = Thresholds(**limits)
    return thresholds if is_enabled else None


def _webhook(values: Table | None) -> Webhook | None:
    if values is None:
        return None
    alerts = checked(values, "[alerts]", AlertsTable)
    for kind in alerts.kinds:
        if kind not in KINDS:
            raise UsageError(f"[alerts] kinds: there is no kind {kind!r}; choose from {', '.join(KINDS)}")
    if not alerts.kinds:
        raise UsageError("[alerts] kinds is empty, so nothing would be sent; name some, or leave the key out")
    with blaming("[alerts] webhook"):
        return Webhook(alerts.webhook, frozenset(alerts.kinds))


def _journal(values: Table | None, folder: Path) -> JournalConfig | None:
    if values is None:
        return None
    journal = checked(values, "[journal]", JournalTable)
    root = folder / journal.folder
    nearest = next(path for path in [root.absolute(), *root.absolute().parents] if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UsageError(f"[journal] folder: {nearest} is no writable folder; choose another")
    retention = Retention(journal.rotate, journal.max_days * 86400, journal.max_megabytes * 1e6)
    return JournalConfig(root, journal.flush, retention)


def _streams(top: TopTable) -> list[StreamConfig]:
    defaults = given(checked(top.defaults, "[defaults]", DefaultsTable))
    unbounded_defaults = {key: value for key, value in defaults.items() if key not in _BOUNDS}
    if not 1 <= len(top.stream) <= MAX_STREAMS:
        raise UsageError(f"there must be 1 to {MAX_STREAMS} [[stream]] tables, each with a name and a source")
    streams: dict[str, StreamConfig] = {}
    for number, table in enumerate(top.stream, 1):
        own = given(checked(table, f"[[stream]] {number}", StreamTable))
        # A stream's own bound replaces the default one, rather than adding to it.
        inherited = unbounded_defaults if own.keys() & _BOUNDS else defaults
        name = own["name"]
        with blaming(f"[[stream]] {number} ({name!r})"):
            if name in streams:
                raise UsageError("another stream has this name; choose a different one")
            streams[name] = _stream(inherited | own)
    return list(streams.values())


def _stream(values: Table) -> StreamConfig:
    check_stream_name(values["name"])
    settings = _fields_of(Settings, values)
    if "levels" in settings:
        settings["levels"] = parse_levels(settings["levels"])
    return StreamConfig(
        name=values["name"],
        source=values["source"],
        options=_fields_of(Options, values),
        settings=Settings(**settings),
        speed=parse_speed(values.get("speed", 1)),
        loop=values.get("loop", False),
    )


def _fields_of(kind: Any, values: Table) -> Table:
    """Those of `values` that are fields of that dataclass."""
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}

"""The daemon's configuration: the file's tables, checked against each other and made into what it runs on."""

import os
import tomllib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from streamcoder.archive import Retention
from streamcoder.codec import Settings
from streamcoder.daemon.http_config import HttpConfig, http_config
from streamcoder.daemon.link_config import (
    GatewaysConfig,
    HubConfig,
    feed_configs,
    gateways_config,
    hub_config,
)
from streamcoder.daemon.spool import SPOOL_RETENTION
from streamcoder.daemon.state import state_path
from streamcoder.daemon.tables import (
    FLUSH_SECONDS,
    AlertsTable,
    DefaultsTable,
    JournalTable,
    MonitorTable,
    PublishTable,
    StreamTable,
    Table,
    TopTable,
    blaming,
    checked,
    given,
)
from streamcoder.daemon.webhook import Webhook
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.recording import Options
from streamcoder.monitor import Thresholds
from streamcoder.monitor.findings import KINDS
from streamcoder.sparse import parse_levels
from streamcoder.stream.keys import check_access, public_key
from streamcoder.stream.links.feed import FeedConfig
from streamcoder.stream.producer import check_delay, parse_speed
from streamcoder.stream.protocol import MAX_STREAMS, check_stream_name
from streamcoder.stream.workers import MAX_WORKERS

_BOUNDS = {"quality", "rms", "max_error", "prd", "prdn"}


@dataclass(frozen=True)
class StreamConfig:
    name: str
    source: str  # as written: a path counts from `Config.folder`
    options: dict[str, Any]  # for `open_source`
    settings: Settings
    speed: float
    loop: bool
    delay: float | None


@dataclass(frozen=True)
class JournalConfig:
    folder: Path
    flush: float
    retention: Retention

    @property
    def findings_file(self) -> Path:
        return self.folder / "findings.sqlite"  # no stream's folder has a dot in its name


@dataclass(frozen=True)
class Config:
    path: Path
    folder: Path
    bind: str | None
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
    http: HttpConfig | None
    webhook: Webhook | None
    streams: list[StreamConfig]
    hub: HubConfig | None
    gateways: GatewaysConfig | None
    feeds: list[FeedConfig]

    @property
    def token_file(self) -> Path:
        """Beside the journal, where no stream's folder has a dot in its name; or in the state folder."""
        if self.journal:
            return self.journal.folder / "http.token"
        return state_path(self.path, ".token")

    @property
    def stays_folder(self) -> Path:
        """It has a folder for each stream. Even without a journal, a stay outlasts a restart."""
        if self.journal:
            return self.journal.folder
        return state_path(self.path, ".stays")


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
        for name in ("stream", "feed"):
            if isinstance(document.get(name), dict):
                raise UsageError(f"[{name}] needs double brackets; write [[{name}]] above each {name}")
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
        "[publish] connect": config.hub,
        "[publish] pub": config.pub,
        "[publish] history": config.history,
        "[publish] workers": config.workers,
        "[publish] key": config.public_key,
        "whether [publish] has allow": bool(config.allow),
        "[gateways] bind": config.gateways and config.gateways.bind,
        "whether [gateways] has allow": config.gateways and config.gateways.keys is None,
        "[journal] folder": config.journal.folder if config.journal else None,
        "[monitor] enabled": config.thresholds is not None,
        "[http] address": config.http and config.http.address,
        "whether [http] has a certificate": bool(config.http and config.http.tls),
    }


def _config(top: TopTable, path: Path, insecure: bool) -> Config:
    folder = path.parent
    publish = checked(top.publish, "[publish]", PublishTable)
    if publish.workers is not None and not 1 <= publish.workers <= MAX_WORKERS:
        raise UsageError(f"[publish]: workers must be from 1 to {MAX_WORKERS}, not {publish.workers}")
    key = None if publish.key is None else folder / publish.key
    allow = [folder / name for name in publish.allow]
    insecure = insecure or publish.insecure

    hub = None
    if publish.connect is not None:
        server_key = None if publish.server_key is None else folder / publish.server_key
        hub = hub_config(publish.connect, key, server_key, insecure)
    elif publish.server_key is not None or publish.spool is not None:
        raise UsageError("[publish]: server_key and spool are for a gateway; add connect, or drop them")
    gateways = None if top.gateways is None else gateways_config(top.gateways, folder, key, insecure)
    feeds = feed_configs(top.feed, folder, key, insecure)
    is_relaying = bool(gateways or feeds)
    if publish.bind is None and not (hub or is_relaying):
        raise UsageError("[publish] lacks the key 'bind'; add it")

    # A key that links use does not by itself ask for encrypted subscriptions.
    dials_with_key = any(link.key for link in [hub, *feeds] if link)
    admits_by_key = gateways is not None and gateways.keys is not None
    links_use_key = dials_with_key or admits_by_key
    subscribers_key = None if links_use_key and not allow else key
    if publish.bind is None and subscribers_key and not allow:
        raise UsageError("[publish]: nothing uses the key; add server_key, or allow in [gateways]")
    for name, endpoint in {"bind": publish.bind, "pub": publish.pub}.items():
        if endpoint is not None:
            with blaming(f"[publish] {name}, key and allow"):
                check_access(endpoint, subscribers_key, allow, insecure)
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
        journal=_journal(top, publish, path, is_relaying),
        thresholds=_thresholds(top),
        http=None if top.http is None else http_config(top.http, folder, insecure),
        webhook=_webhook(top.alerts),
        streams=_streams(top, is_gateway=hub is not None, is_relaying=is_relaying),
        hub=hub,
        gateways=gateways,
        feeds=feeds,
    )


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


def _journal(top: TopTable, publish: PublishTable, path: Path, is_relaying: bool) -> JournalConfig | None:
    """Links cannot do without one. If the file names none, it is in the user's state folder."""
    if top.journal is not None:
        if publish.spool is not None:
            raise UsageError("[publish]: messages wait in the [journal] if there is one; drop spool")
        journal = checked(top.journal, "[journal]", JournalTable)
        retention = Retention(journal.rotate, journal.max_days * 86400, journal.max_megabytes * 1e6)
        root = _writable(path.parent / journal.folder, "[journal] folder")
        return JournalConfig(root, journal.flush, retention)
    if publish.connect is not None:
        root = state_path(path, ".spool") if publish.spool is None else path.parent / publish.spool
        return JournalConfig(_writable(root, "[publish] spool"), FLUSH_SECONDS, SPOOL_RETENTION)
    if is_relaying:
        return JournalConfig(_writable(state_path(path, ".journal"), "[journal]"), FLUSH_SECONDS, Retention())
    return None


def _writable(root: Path, where: str) -> Path:
    nearest = next(path for path in [root.absolute(), *root.absolute().parents] if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UsageError(f"{where}: {nearest} is no writable folder; choose another")
    return root


def _streams(top: TopTable, is_gateway: bool, is_relaying: bool) -> list[StreamConfig]:
    defaults = given(checked(top.defaults, "[defaults]", DefaultsTable))
    if is_gateway:
        defaults.setdefault("profile", "adaptive")  # since its link is likely to be paid by the byte
    unbounded_defaults = {key: value for key, value in defaults.items() if key not in _BOUNDS}
    if len(top.stream) > MAX_STREAMS or not (top.stream or is_relaying):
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
    check_delay(values.get("delay"))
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
        delay=values.get("delay"),
    )


def _fields_of(kind: Any, values: Table) -> Table:
    """Those of `values` that are fields of that dataclass."""
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}

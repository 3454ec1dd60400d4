"""The configuration's links: to a hub, from gateways, and from feeds. All use the key of [publish]."""

from dataclasses import dataclass
from pathlib import Path

from streamcoder.daemon.tables import FeedTable, GatewaysTable, Table, blaming, checked
from streamcoder.errors import UsageError
from streamcoder.signal import MAX_NAME
from streamcoder.stream.keys import check_access, key_pair, public_key
from streamcoder.stream.links.feed import FeedConfig
from streamcoder.stream.links.senders import check_link
from streamcoder.stream.protocol import MAX_PATTERNS, parse_endpoint


@dataclass(frozen=True)
class HubConfig:
    """Where a daemon that is a gateway sends its streams."""

    endpoint: str
    key: Path | None
    server_key: Path | None


@dataclass(frozen=True)
class GatewaysConfig:
    bind: str
    keys: frozenset[bytes] | None  # as the files were when this was read; None if there is no encryption


def hub_config(endpoint: str, key: Path | None, server_key: Path | None, insecure: bool) -> HubConfig:
    own_key = key if server_key else None  # or else it serves only other sockets
    with blaming("[publish] connect"):
        check_link(endpoint, own_key, server_key, insecure)
    return HubConfig(endpoint, own_key, server_key)


def gateways_config(values: Table, folder: Path, key: Path | None, insecure: bool) -> GatewaysConfig:
    gateways = checked(values, "[gateways]", GatewaysTable)
    with blaming("[gateways]"):
        if not gateways.allow:
            check_access(gateways.bind, None, [], insecure)
            return GatewaysConfig(gateways.bind, None)
        if key is None:
            raise UsageError("allow needs the hub's own key; add it to [publish], as `key`")
        parse_endpoint(gateways.bind)
        key_pair(key)
        files: list[Path] = []
        for name in gateways.allow:
            path = folder / name
            files += sorted(path.glob("*.key")) if path.is_dir() else [path]
        return GatewaysConfig(gateways.bind, frozenset(map(public_key, files)))


def feed_configs(tables: list[Table], folder: Path, key: Path | None, insecure: bool) -> list[FeedConfig]:
    feeds: list[FeedConfig] = []
    for number, values in enumerate(tables, 1):
        where = f"[[feed]] {number}"
        feed = checked(values, where, FeedTable)
        server_key = None if feed.server_key is None else folder / feed.server_key
        own_key = key if server_key else None
        patterns = None if feed.streams is None else tuple(feed.streams)
        config = FeedConfig(feed.source, patterns, own_key, server_key, insecure)
        with blaming(where):
            check_link(feed.source, own_key, server_key, insecure)
            if patterns is not None:
                _check_patterns(patterns)
            if any(other.address == config.address for other in feeds):
                raise UsageError("another feed has this source; list all of its streams in one")
        feeds.append(config)
    return feeds


def _check_patterns(patterns: tuple[str, ...]) -> None:
    if not 1 <= len(patterns) <= MAX_PATTERNS or max(map(len, patterns)) > MAX_NAME:
        raise UsageError(f"streams takes 1 to {MAX_PATTERNS} names or patterns, such as bed*")

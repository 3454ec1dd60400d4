"""Parsed arguments as the objects that the package takes."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from streamcoder.api.sources import open_source
from streamcoder.codec import Settings
from streamcoder.errors import UsageError
from streamcoder.formats.recording import Options
from streamcoder.source import Source
from streamcoder.sparse import parse_levels
from streamcoder.stream.nats.broker import is_broker

_OF_SOURCES = ("lead", "unit", "speed", "separator", "decimal", "skip_rows", "time_column", "stay")
_OF_PUBLISHERS = ("name", "timeout", "key", "server_key")


def given(arguments: Namespace, kind: Any) -> dict[str, Any]:
    """The arguments that were given for the fields of a dataclass."""
    values = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def settings_of(arguments: Namespace) -> Settings:
    values = given(arguments, Settings)
    if "levels" in values:
        values["levels"] = parse_levels(values["levels"])
    limits = dict(values.pop("max_error", ()))
    return Settings(**values, max_error=limits.pop("", None), max_errors=limits or None)


def source_options(arguments: Namespace) -> dict[str, Any]:
    # `monitor` has an --annotations of its own, which names an output.
    annotations = not getattr(arguments, "no_annotations", False)
    return given(arguments, Options) | {"leads": arguments.lead, "annotations": annotations}


def source_of(arguments: Namespace, spec: str | None = None) -> Source:
    return open_source(spec or arguments.source, **source_options(arguments))


def client_options(arguments: Namespace) -> dict[str, Any]:
    server_key = arguments.server_key
    if server_key and len(server_key) == 1:  # it holds for every publisher
        server_key = server_key[0]
    return {
        "key": arguments.key,
        "server_key": server_key,
        "timeout": arguments.timeout,
        "insecure": arguments.insecure,
    }


def refuse(arguments: Namespace, options: tuple[str, ...], reason: str) -> None:
    for option in options:
        if getattr(arguments, option) is not None:
            raise UsageError(f"--{option} {reason}; drop it")


def names_publishers(arguments: Namespace, *specs: str) -> bool:
    """Whether `specs` are publishers rather than a source. Options of the other kind are refused.

    tcp:// also names a device, which is told apart by its --rate or --format.
    """
    is_device = arguments.rate is not None or arguments.format is not None
    publishers = not is_device and all(
        spec.startswith(("tcp://", "ipc://")) or is_broker(spec) for spec in specs
    )
    if publishers:
        foreign_options: tuple[str, ...] = _OF_SOURCES
        kind = "a file or a device"
    else:
        foreign_options = _OF_PUBLISHERS
        kind = "a publisher"
    for option in foreign_options:
        if getattr(arguments, option, None) not in (None, []):
            raise UsageError(f"--{option.replace('_', '-')} is for {kind}, which {specs[0]} is not; drop it")
    return publishers

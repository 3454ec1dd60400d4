"""Parsed arguments as the objects that the package takes."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from streamcoder.codec import Settings
from streamcoder.formats import open_source
from streamcoder.source import Source
from streamcoder.sparse import parse_levels


def given(arguments: Namespace, kind: Any) -> dict[str, Any]:
    """The arguments that were given for the fields of a dataclass."""
    values = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def settings_of(arguments: Namespace) -> Settings:
    values = given(arguments, Settings)
    if "levels" in values:
        values["levels"] = parse_levels(values["levels"])
    return Settings(**values)


def source_options(arguments: Namespace) -> dict[str, Any]:
    return {
        "leads": arguments.lead,
        "rate": arguments.rate,
        "unit": arguments.unit,
        "format": arguments.format,
    }


def source_of(arguments: Namespace, spec: str | None = None) -> Source:
    return open_source(spec or arguments.source, **source_options(arguments))


def client_options(arguments: Namespace) -> dict[str, Any]:
    return {"key": arguments.key, "server_key": arguments.server_key, "timeout": arguments.timeout}


def names_publisher(arguments: Namespace, spec: str) -> bool:
    """tcp:// also names a device, but only that needs to be told its rate."""
    return spec.startswith(("tcp://", "ipc://")) and arguments.rate is None and arguments.format is None

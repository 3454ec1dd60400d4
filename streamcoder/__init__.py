"""A streaming ECG coder with a guaranteed error and no silent loss.

The names here are public, and docs/python.md describes them. Everything in the submodules is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamcoder.annotation import Annotation
    from streamcoder.api.encoding import encode
    from streamcoder.api.modelling import atoms
    from streamcoder.api.publishing import publish
    from streamcoder.api.reading import decode, read
    from streamcoder.api.sources import open_source
    from streamcoder.api.subscribing import Subscription, subscribe
    from streamcoder.api.watching import watch
    from streamcoder.api.windows import ArchiveReader, open_archive
    from streamcoder.block import MISSING, Block
    from streamcoder.codec import Settings
    from streamcoder.devices.push import PushSource
    from streamcoder.errors import DataError, LinkError, OutputError, StreamcoderError, UsageError
    from streamcoder.formats.arrays import ArraySource
    from streamcoder.monitor import Beat, Event, Sparsity, Thresholds
    from streamcoder.signal import Lead, Signal
    from streamcoder.source import Source
    from streamcoder.sparse import Approximation, Dictionary, approximate, build_dictionary

__version__ = "3.0.0"

__all__ = [
    "MISSING", "Annotation", "Approximation", "ArchiveReader", "ArraySource", "Beat", "Block", "DataError",
    "Dictionary", "Event", "Lead", "LinkError", "OutputError", "PushSource", "Settings", "Signal", "Source",
    "Sparsity", "StreamcoderError", "Subscription", "Thresholds", "UsageError", "approximate", "atoms",
    "build_dictionary", "decode", "encode", "open_archive", "open_source", "publish", "read", "subscribe",
    "watch",
]  # fmt: skip

# Each is imported on first use, so that `streamcoder --help` starts at once.
_HOMES = {
    "annotation": ["Annotation"],
    "api.encoding": ["encode"],
    "api.modelling": ["atoms"],
    "api.publishing": ["publish"],
    "api.reading": ["decode", "read"],
    "api.subscribing": ["Subscription", "subscribe"],
    "api.watching": ["watch"],
    "api.windows": ["ArchiveReader", "open_archive"],
    "block": ["MISSING", "Block"],
    "codec": ["Settings"],
    "errors": ["DataError", "LinkError", "OutputError", "StreamcoderError", "UsageError"],
    "devices.push": ["PushSource"],
    "formats.arrays": ["ArraySource"],
    "api.sources": ["open_source"],
    "monitor": ["Beat", "Event", "Sparsity", "Thresholds"],
    "signal": ["Lead", "Signal"],
    "source": ["Source"],
    "sparse": ["Approximation", "Dictionary", "approximate", "build_dictionary"],
}

if not TYPE_CHECKING:  # or a type checker would let any misspelt name pass

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

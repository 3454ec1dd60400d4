"""A streaming ECG coder with a guaranteed error and no silent loss.

The names here are public, and docs/python.md describes them. Everything in the submodules is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamcoder.api.encoding import encode
    from streamcoder.api.publishing import publish
    from streamcoder.api.reading import decode, read
    from streamcoder.api.subscribing import Subscription, subscribe
    from streamcoder.api.watching import watch
    from streamcoder.block import MISSING, Block
    from streamcoder.codec import Settings
    from streamcoder.errors import DataError, LinkError, OutputError, StreamcoderError, UsageError
    from streamcoder.formats import ArraySource, PushSource, open_source
    from streamcoder.monitor import Beat, Event, Sparsity, Thresholds
    from streamcoder.signal import Lead, Signal
    from streamcoder.source import Source
    from streamcoder.sparse import Approximation, Dictionary, approximate, build_dictionary

__version__ = "1.0.0"

__all__ = [
    "MISSING", "Approximation", "ArraySource", "Beat", "Block", "DataError", "Dictionary", "Event", "Lead",
    "LinkError", "OutputError", "PushSource", "Settings", "Signal", "Source", "Sparsity", "StreamcoderError",
    "Subscription", "Thresholds", "UsageError", "approximate", "build_dictionary", "decode", "encode",
    "open_source", "publish", "read", "subscribe", "watch",
]  # fmt: skip

# Lightest first. They are imported on first use, so that `streamcoder --help` starts at once.
_HOMES = ["errors", "signal", "source", "block", "sparse", "codec", "formats", "api.reading", "api.encoding"]
_HOMES += ["api.subscribing", "api.publishing", "monitor", "api.watching"]


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

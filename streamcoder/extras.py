"""Imports of optional libraries."""

import importlib
from types import ModuleType

from streamcoder.errors import UsageError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of the distribution brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'this needs the extra "{extra}" ({error}); add it with: pip install "streamcoder[{extra}]"'
        ) from error

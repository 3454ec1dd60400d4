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
            f"this needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f'add it with: pip install ".[{extra}]" in the streamcoder checkout'
        ) from error

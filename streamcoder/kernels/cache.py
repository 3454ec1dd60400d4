"""Compiled kernels on the disk.

numba's own cache raises where no folder is writable, crashes on a damaged file, misses changes in the files
that a kernel calls into, and passes over what a read-only install holds. This one does none of those.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numba

from streamcoder.kernels import building, internals
from streamcoder.kernels.routines import Variant
from streamcoder.kernels.spans import as_span

_PACKAGE = Path(__file__).parents[1]
_SEAL_BYTES = 32

log = logging.getLogger(__name__)


@cache
def _folders() -> list[Path]:
    """All are read, and the first that is writable is written."""
    install = "streamcoder-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:12]
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, install)]
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    with contextlib.suppress(RuntimeError):  # there is no home
        return [_PACKAGE / "__pycache__", Path(named or Path.home() / ".cache", install)]
    return [_PACKAGE / "__pycache__"]


@cache
def writable_folder() -> Path | None:
    for folder in _folders() if internals.can_store() else ():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def expect_compiling() -> None:
    """If nothing was ever compiled here, let the helpers start while this process is still importing."""
    if not numba.config.DISABLE_JIT and not any(any(folder.glob("*.nbc")) for folder in _folders()):
        building.start_helpers()


@cache
def announce_compiling(kept: bool) -> None:
    cure = "set NUMBA_CACHE_DIR to a writable folder, or have the install's owner run `streamcoder compile`"
    later = "later runs start at once" if kept else f"the result cannot be kept, so every run does; {cure}"
    log.warning("compiling for this CPU, which takes some seconds; %s", later)


class KernelCache:
    """A dispatcher's `_cache`: a file for each signature and CPU, with a checksum of source and content.

    So one that is half written, or written by two processes at once, is only compiled again.
    """

    def __init__(self, function: Any) -> None:
        self.routines: building.ObjectFiles = {}  # of what is being compiled
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders() if internals.can_store() else ():
            with contextlib.suppress(OSError):
                content = (folder / self._file_name(signature)).read_bytes()
                if content[:_SEAL_BYTES] == self._seal(content[_SEAL_BYTES:]):
                    routines, entry = pickle.loads(content[_SEAL_BYTES:])
                    building.link(routines)
                    return internals.thawed(context, pickle.loads(entry))
        building.start_helpers()
        building.want([Variant(self._function, tuple(map(as_span, signature)))])
        announce_compiling(kept=bool(writable_folder()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if folder := writable_folder():
            content = pickle.dumps((self.routines, internals.frozen(result)))
            try:
                (folder / self._file_name(signature)).write_bytes(self._seal(content) + content)
            except OSError:  # the kernel works without its cache
                announce_compiling(kept=False)

    def _file_name(self, signature: Any) -> str:
        cpu = internals.codegen().magic_tuple()
        key = signature, cpu, sys.version, numba.__version__, numba.config.BOUNDSCHECK
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(_source_digest(self._name.split(".")[1]) + content).digest()


@cache
def _source_digest(layer: str) -> bytes:
    """A digest of all that a kernel in `layer` can call or take a constant from."""
    patterns = "*.py", "kernels/*.py", "sparse/*.py", f"{layer}/**/*.py"
    paths = sorted({path for pattern in patterns for path in _PACKAGE.glob(pattern)})
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()

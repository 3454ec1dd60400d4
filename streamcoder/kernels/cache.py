"""Compiled kernels on the disk.

numba's own cache raises where no folder is writable, crashes on a damaged file, misses changes in the files
that a kernel calls into, and passes over what a read-only install holds. This one does none of those.

A kernel has one file for each signature, CPU and version of Python and numba. The file begins with a *seal*:
a digest of the rest of the file and of all source that the kernel may depend on. A file whose seal does not
match is out of date, half written, or was written by two processes at once. It is simply compiled again.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba

from streamcoder.kernels import building, internals
from streamcoder.kernels.routines import Variant
from streamcoder.kernels.spans import as_span

_PACKAGE = Path(__file__).parents[1]
_SEAL_BYTES = 32  # a SHA-256

log = logging.getLogger(__name__)


def _folders() -> Iterator[Path]:
    """Yield the folders that may hold kernels. All are read, and the first that is writable is written."""
    # In a folder that is shared, each install has a part of its own.
    install = "streamcoder-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:12]
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, install)
        return
    yield _PACKAGE / "__pycache__"

    import platformdirs  # Most runs find their kernels in the install, and never get here.

    with contextlib.suppress(RuntimeError):  # The user has no home.
        users_folder = platformdirs.user_cache_path()
        if users_folder.is_absolute():
            yield users_folder / install


@cache
def writable_folder() -> Path | None:
    """Find or make the folder in which new kernels are kept. Return None if there can be none."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def expect_compiling() -> None:
    """If nothing was ever compiled here, let the helpers start while this process is still importing."""
    if numba.config.DISABLE_JIT:
        return
    has_kernels = any(any(folder.glob("*.nbc")) for folder in _folders())
    if not has_kernels:
        building.start_helpers()


@cache
def announce_compiling(kept: bool) -> None:
    """Explain the wait, once in a process. `kept` says whether the result will be stored."""
    if kept:
        later = "later runs start at once"
    else:
        later = (
            "the result cannot be kept, so every run does; set NUMBA_CACHE_DIR to a writable folder, "
            "or have the install's owner run `streamcoder compile`"
        )
    log.warning("compiling for this CPU, which takes some seconds; %s", later)


class KernelCache:
    """The cache of one kernel. Its dispatcher calls `load_overload` and `save_overload`."""

    def __init__(self, function: Any) -> None:
        self.routines: building.ObjectFiles = {}  # of the signature that is being compiled
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load and link the kernel. If no folder has it, set the helpers to work on it and return None."""
        for folder in _folders():
            with contextlib.suppress(OSError):
                stored = (folder / self._file_name(signature)).read_bytes()
                seal = stored[:_SEAL_BYTES]
                content = stored[_SEAL_BYTES:]
                if seal == self._seal(content):
                    routines, entry = pickle.loads(content)
                    # The entry calls the first routine, so the routines must be linked first.
                    building.link(routines)
                    return internals.thawed(context, pickle.loads(entry))
        building.start_helpers()
        building.want([Variant(self._function, tuple(map(as_span, signature)))])
        announce_compiling(kept=bool(writable_folder()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the dispatcher's entry that numba has just compiled, with the routines behind it."""
        folder = writable_folder()
        if folder is None:
            return
        content = pickle.dumps((self.routines, internals.frozen(result)))
        try:
            (folder / self._file_name(signature)).write_bytes(self._seal(content) + content)
        except OSError:  # The kernel works without its cache.
            announce_compiling(kept=False)

    def _file_name(self, signature: Any) -> str:
        cpu = internals.codegen().magic_tuple()
        key = (signature, cpu, sys.version, numba.__version__, numba.config.BOUNDSCHECK)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return f"{self._name}-{digest}.nbc"

    def _seal(self, content: bytes) -> bytes:
        layer = self._name.split(".")[1]
        return hashlib.sha256(_source_digest(layer) + content).digest()


@cache
def _source_digest(layer: str) -> bytes:
    """A digest of all that a kernel in the package `layer` can call or take a constant from."""
    patterns = ("*.py", "kernels/*.py", "sparse/*.py", f"{layer}/**/*.py")
    paths = sorted({path for pattern in patterns for path in _PACKAGE.glob(pattern)})
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()

"""Arrays that are put aside, so that a text need not be parsed twice."""

import contextlib
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from streamcoder.arrays import Floats

_IN_MEMORY, _MOST = 2**23, 2**30  # bytes


class Spool:
    """Keeps arrays in an unnamed temporary file. It closes itself when they are too many to fit."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._shapes: list[tuple[int, ...]] = []
        self._finalizer = weakref.finalize(self, self._file.close)

    @property
    def closed(self) -> bool:
        return not self._finalizer.alive

    def add(self, values: Floats) -> None:
        if self.closed:
            return
        try:
            self._file.write(np.ascontiguousarray(values).ravel().data)
            self._file.flush()
            self._shapes.append(values.shape)
        except OSError:
            self.close()
        if not self.closed and self._file.tell() > _MOST:
            self.close()

    def __iter__(self) -> Iterator[Floats]:
        """Ends early if it is closed."""
        offset = 0
        for shape in self._shapes:
            if self.closed:
                return
            values = np.empty(shape)
            self._file.seek(offset)
            offset += self._file.readinto(values.ravel().data)
            yield values

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._finalizer()

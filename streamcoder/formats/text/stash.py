"""Arrays that are put aside, so that a text need not be parsed twice."""

import contextlib
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from streamcoder.arrays import Floats

# In bytes.
_IN_MEMORY = 2**23  # More than this goes to the disk.
_MOST = 2**30


class Stash:
    """Keep arrays in an unnamed temporary file.

    A stash only saves time. So it closes itself if the arrays are too many or the disk is full, and its
    reader then has to get them in another way.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._shapes: list[tuple[int, ...]] = []
        # This also closes the file if the stash is merely forgotten.
        self._finalizer = weakref.finalize(self, self._file.close)

    @property
    def closed(self) -> bool:
        return not self._finalizer.alive

    def add(self, values: Floats) -> None:
        """Append an array of any shape. All must be added before any is read."""
        if self.closed:
            return
        try:
            self._file.write(np.ascontiguousarray(values).ravel().data)
            self._file.flush()
        except OSError:
            self.close()
            return
        self._shapes.append(values.shape)
        if self._file.tell() > _MOST:
            self.close()

    def __iter__(self) -> Iterator[Floats]:
        """Yield the arrays in order. This ends early if the stash is closed."""
        offset = 0
        for shape in self._shapes:
            if self.closed:
                return
            values = np.empty(shape)
            self._file.seek(offset)  # Another iteration may have moved it.
            offset += self._file.readinto(values.ravel().data)
            yield values

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._finalizer()

"""What the functions here take as a source."""

import contextlib
import os
from collections.abc import Iterator

from streamcoder.errors import UsageError
from streamcoder.formats import open_source
from streamcoder.formats.archive import ArchiveSource
from streamcoder.source import Source

SourceLike = Source | str | os.PathLike[str] | bytes


@contextlib.contextmanager
def opened(source: SourceLike) -> Iterator[Source]:
    """A Source as it is, a name as `open_source` reads it, or an archive's bytes. It is closed afterwards."""
    if isinstance(source, bytes):
        source = ArchiveSource(source)
    elif isinstance(source, str | os.PathLike):
        source = open_source(source)
    elif not isinstance(source, Source):
        raise UsageError(
            f"a {type(source).__name__} is no source; give a file's name, an archive's bytes, "
            'or an array as ArraySource(samples, rate=360, unit="mV")'
        )
    with source:
        yield source

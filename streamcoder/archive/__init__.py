"""The .ecgz archive: a stream's messages in checksummed frames. docs/format.md specifies it."""

from streamcoder.archive.journal import Journal, Retention
from streamcoder.archive.reader import Archive
from streamcoder.archive.source import ArchiveSource, warn_of_recoding
from streamcoder.archive.writer import ArchiveWriter

__all__ = ["Archive", "ArchiveSource", "ArchiveWriter", "Journal", "Retention", "warn_of_recoding"]

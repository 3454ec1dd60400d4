"""The .ecgz archive: a stream's messages in checksummed frames. docs/format.md specifies it.

one archive    frames.py has the framing, writer.py and capture.py write, and reader.py reads from any of
               the places in store.py, by way of fields.py. digest.py identifies the source that an archive
               was made from.
a journal      journal.py writes a folder of archives, resuming.py goes on with one after a restart, and
               expiry.py deletes old files. waiting.py keeps annotations whose samples have yet to come.
               timeline.py and folder.py read it, a stay at a time, and stays.py says which there are.
               notes.py reads and writes the small JSON files beside it.
               upgrading.py lets a timeline run on from the files of an earlier release.
either         recorded.py has what readers of both can do, and source.py makes a `Source` of that.
               channels.py does so for a choice that takes in an archive's other channels.
"""

from streamcoder.archive.expiry import Retention
from streamcoder.archive.journal import Journal
from streamcoder.archive.reader import Archive
from streamcoder.archive.source import ArchiveSource, warn_of_recoding
from streamcoder.archive.writer import ArchiveWriter

__all__ = ["Archive", "ArchiveSource", "ArchiveWriter", "Journal", "Retention", "warn_of_recoding"]

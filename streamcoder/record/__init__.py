"""A stream's past, in memory or on the disk.

A `Record` answers every question about it. The page, the report, the daemon's /api and its subscribers all
ask one, so they cannot disagree. It draws on three things:

    the findings      in an SQLite database: on the disk beside a journal, and otherwise in memory
    stored samples    a journal, an archive, or a temporary copy of any other source; or none
    the history       a live stream's last minutes, which may not be stored yet, and strips of its events

A `Board` holds the records that a page shows, and the alarms that nobody has acknowledged.
"""

from streamcoder.record.board import Board
from streamcoder.record.record import Record
from streamcoder.record.recordings import Provenance, RecordingRecord
from streamcoder.record.samples import StoredSamples

__all__ = ["Board", "Provenance", "Record", "RecordingRecord", "StoredSamples"]

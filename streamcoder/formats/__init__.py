"""Sources and sinks: the files, devices and arrays that samples come from and go to."""

from streamcoder.formats.arrays import ArraySource
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.folder import recordings_in
from streamcoder.formats.push import PushSource
from streamcoder.formats.sink import Sink
from streamcoder.formats.sinks import check_path, check_target, is_archive, open_sink
from streamcoder.formats.sources import check_source, is_live, is_path, open_source

__all__ = [
    "ArraySource",
    "AtomicFile",
    "PushSource",
    "Sink",
    "check_path",
    "check_source",
    "check_target",
    "is_archive",
    "is_live",
    "is_path",
    "open_sink",
    "open_source",
    "recordings_in",
]

"""Keep the annotations that the daemon has accepted, until their samples are safely in the journal.

An annotation travels in the message of the sample that it marks. That message is a second away, or hours if
the device is off. So that no crash in between loses it, it is kept in the file TIMELINE.waiting, in the form
of a gap message. The file is replaced whole at each change, and removed when nothing waits.
"""

import threading
from pathlib import Path

from streamcoder.annotation import Annotation, Annotations, by_sample, within
from streamcoder.codec import Gap, pack, unpack
from streamcoder.codec.annotations import annotations_of, pack_annotations
from streamcoder.codec.cutter import UNSAMPLED
from streamcoder.errors import DataError, reading, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.disk import make_private_folder
from streamcoder.formats.policy import OWN_FILE

SUFFIX = ".waiting"


class WaitingAnnotations:
    """The waiting annotations of one timeline, in the order of their samples. Any thread may use it."""

    def __init__(self, folder: Path, timeline: str) -> None:
        self._path = _path_of(folder, timeline)
        self._lock = threading.Lock()
        self.annotations = _read(self._path)

    def add(self, annotation: Annotation) -> None:
        """Keep `annotation`. This returns once it would survive a power cut."""
        with self._lock:
            annotations = sorted([*self.annotations, annotation], key=by_sample)
            self._store(tuple(annotations))

    def forget_before(self, sample: int) -> None:
        """Drop the annotations before `sample`, since the journal has them now."""
        if not within(self.annotations, None, sample):  # the usual case, which needs neither lock nor disk
            return
        with self._lock:
            self._store(within(self.annotations, sample, None))

    def _store(self, annotations: Annotations) -> None:
        with writing(self._path):
            if annotations:
                gap = _gap_with(annotations, annotations[0].sample)
                make_private_folder(self._path.parent)
                with AtomicFile(self._path, OWN_FILE) as output:
                    output.file.write(pack(gap))
            else:
                self._path.unlink(missing_ok=True)
        self.annotations = annotations


def waiting_in(folder: Path, timeline: str, end: int) -> Gap | None:
    """A gap with the annotations that lie past the `end` of a timeline's samples, if there are any."""
    beyond = within(_read(_path_of(folder, timeline)), end, None)
    if not beyond:
        return None
    return _gap_with(beyond, end)


def _path_of(folder: Path, timeline: str) -> Path:
    return folder / f"{timeline}{SUFFIX}"


def _gap_with(annotations: Annotations, start: int) -> Gap:
    """A gap from sample `start` that is just long enough to carry `annotations`."""
    end = annotations[-1].sample + 1
    return Gap(start, end - start, UNSAMPLED, pack_annotations(annotations, start))


def _read(path: Path) -> Annotations:
    """The annotations in a file. One that is absent or malformed has none."""
    with reading(path):
        try:
            message = unpack(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError, DataError):
            return ()
    if not isinstance(message, Gap):
        return ()
    return annotations_of(message)

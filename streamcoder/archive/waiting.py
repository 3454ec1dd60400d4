"""Annotations that the daemon has accepted, and whose samples are not yet safely in the journal.

An annotation travels in the message of the sample that it marks. That message is a second away, or hours if
the device is off. So that no crash in between loses it, it is kept in the file TIMELINE.waiting, in the form
of a gap message.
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
    """Those of one timeline. Any thread may use it."""

    def __init__(self, folder: Path, timeline: str) -> None:
        self._path = folder / f"{timeline}{SUFFIX}"
        self._lock = threading.Lock()
        self.annotations = _read(self._path)

    def add(self, annotation: Annotation) -> None:
        """Returns once it would survive a power cut."""
        with self._lock:
            self._store(tuple(sorted([*self.annotations, annotation], key=by_sample)))

    def forget_before(self, sample: int) -> None:
        """The journal has those now."""
        if not within(self.annotations, None, sample):
            return
        with self._lock:
            self._store(within(self.annotations, sample, None))

    def _store(self, annotations: Annotations) -> None:
        with writing(self._path):
            if annotations:
                make_private_folder(self._path.parent)
                with AtomicFile(self._path, OWN_FILE) as output:
                    output.file.write(pack(_gap_with(annotations, annotations[0].sample)))
            else:
                self._path.unlink(missing_ok=True)
        self.annotations = annotations


def waiting_in(folder: Path, timeline: str, end: int) -> Gap | None:
    """A gap with the annotations that lie past the `end` of a timeline's samples, if there are any."""
    beyond = within(_read(folder / f"{timeline}{SUFFIX}"), end, None)
    return _gap_with(beyond, end) if beyond else None


def _gap_with(annotations: Annotations, start: int) -> Gap:
    return Gap(start, annotations[-1].sample + 1 - start, UNSAMPLED, pack_annotations(annotations, start))


def _read(path: Path) -> Annotations:
    with reading(path):
        try:
            message = unpack(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError, DataError):
            return ()
    return annotations_of(message) if isinstance(message, Gap) else ()

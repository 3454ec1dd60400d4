"""One stream's stays: when a new one begins, and the file that remembers them (archive/stays.py).

A stay begins when someone is admitted or discharged, when the stream is added, and when its source changes.
Each ends where the next begins, so that whatever arrives belongs to one. A restart begins none.

The ledger only decides. A stream learns of a new stay by comparing `latest` with its own, and passes on to
it as soon as it can. One that is coded elsewhere may be hours behind, so it goes by its samples' times.
"""

import hashlib
import logging
import threading
import time
from collections.abc import Collection
from pathlib import Path

from msgspec.structs import replace

from streamcoder.archive.notes import write_note
from streamcoder.archive.stays import (
    LEDGER_FILE,
    Stay,
    Stays,
    files_by_stay,
    new_stay_id,
    read_ledger,
    stays_in,
)
from streamcoder.errors import DataError, OutputError

LINKED = "link "  # how the `source` of a stay begins if its stream is coded elsewhere
MOST_WITHOUT_JOURNAL = 20  # stays; nothing else would ever remove them

log = logging.getLogger(__name__)


class Ledger:
    """It is kept in `folder`, which may be a journal's. Any thread may use it, and may wait for the disk."""

    def __init__(self, folder: Path, has_journal: bool) -> None:
        self.folder = folder
        self._has_journal = has_journal
        self._lock = threading.Lock()
        self._has_warned = False
        self._saved: list[Stay] = []
        self.stays: list[Stay] = []  # oldest first; it is replaced as a whole
        try:
            self._saved = read_ledger(folder)
            self.stays = self._saved or _left_open(stays_in(folder, []))
        except DataError as error:  # a new stay cannot join two subjects, as going on might
            log.error("%s; a new stay begins", error)

    @property
    def latest(self) -> Stay:
        return self.stays[-1]

    def get(self, stay_id: str | None) -> Stay | None:
        return next((stay for stay in self.stays if stay.id == stay_id), None)

    def subject_of(self, stay_id: str | None) -> str | None:
        stay = self.get(stay_id)
        return stay.subject if stay else None

    def later_stay(self, stay_id: str, at: float) -> Stay | None:
        """The stay of the Unix time `at`, if that comes after the one with this id."""
        found = None
        for stay in reversed(self.stays):
            if stay.id == stay_id:
                return found
            if found is None and stay.start <= at:
                found = stay
        return None

    def comes_after(self, stay_id: str, other: str) -> bool:
        ids = [stay.id for stay in self.stays]
        return other in ids and stay_id in ids[ids.index(other) + 1 :]

    def listed(self) -> list[Stay]:
        return stays_in(self.folder, self.stays)

    def follow_source(self, spec: str, is_added: bool) -> None:
        """Go on in the latest stay, if the stream's source is still that. The caller is to `save` later."""
        # A digest, since the source may name a patient's file.
        source = hashlib.sha256(spec.encode(errors="replace")).hexdigest()[:16]
        with self._lock:
            if self.stays and not is_added and self._goes_on(self.latest, source):
                self.stays = [*self.stays[:-1], replace(self.latest, source=source)]
            else:
                self.stays = self._with(Stay(new_stay_id(), time.time(), source=source), len(self.stays))

    def follow_sender(self, present: str | None, offered: Stay) -> str:
        """The id of the stay for a timeline that a link offers after those of the stay `present`."""
        with self._lock:
            before = self.get(present) or next(reversed(self.stays), None)
            if before and before.source == offered.source:
                return before.id
            if self.get(offered.id):  # it has come back after another
                offered = replace(offered, id=new_stay_id())
            index = self.stays.index(before) + 1 if before else 0
            if offered.subject:  # the later admission counts, whether it was made here or at the sender
                index += sum(stay.start <= offered.start for stay in self.stays[index:])
            stays = self._with(offered, index)
            # Those who were admitted here, and still wait for their samples, will get them from this sender.
            stays[index:] = [replace(stay, source=offered.source) for stay in stays[index:]]
            self._store(stays)
        return offered.id

    def begin(self, subject: str | None) -> Stay:
        """End the latest stay now, and begin another. It returns once that would survive a power cut."""
        with self._lock:
            stay = Stay(new_stay_id(), time.time(), subject=subject, source=self.latest.source)
            self._store(self._with(stay, len(self.stays)))
            return self.latest

    def stand_in_for(self, stay_id: str) -> Stay:
        """Add a stay without a subject, for whatever of that one's time arrives once it has been deleted."""
        with self._lock:
            index = [stay.id for stay in self.stays].index(stay_id) + 1
            stand_in = replace(self.stays[index - 1], id=new_stay_id(), subject=None, stands_in=True)
            self._store([*self.stays[:index], stand_in, *self.stays[index:]])
            return stand_in

    def close(self) -> None:
        """The stream has been removed. One that comes by a link keeps its stay: its sender decides."""
        with self._lock:
            if self.stays and self.latest.end is None and not self.latest.source.startswith(LINKED):
                self.stays = [*self.stays[:-1], replace(self.latest, end=max(time.time(), self.latest.start))]
        self.save()

    def remove(self, stay_ids: Collection[str]) -> None:
        with self._lock:
            self._store([stay for stay in self.stays if stay.id not in stay_ids])

    def forget_expired(self, present: str) -> None:
        """Drop the stays before the `present` one whose files have all gone, and so their subjects."""
        ids = [stay.id for stay in self.stays]
        if present in ids[1:]:
            expired = set(ids[: ids.index(present)]) - set(files_by_stay(self.folder))
            with self._lock:
                self.stays = [stay for stay in self.stays if stay.id not in expired]
            self.save()

    def save(self) -> None:
        """If it has changed. A failure is only logged, since the stream must go on."""
        try:
            with self._lock:
                self._store(self.stays)
            self._has_warned = False
        except OutputError as error:
            if not self._has_warned:
                log.error("%s; it is tried again", error)
            self._has_warned = True

    def _goes_on(self, stay: Stay, source: str) -> bool:
        if stay.end is not None:
            return False
        if stay.source in (source, ""):
            return True
        # Someone was admitted while the source did not work, and now that has been put right.
        return bool(stay.subject) and self._has_journal and stay.id not in files_by_stay(self.folder)

    def _with(self, new: Stay, index: int) -> list[Stay]:
        """The stays, with a `new` one at that place. Its times are fitted between those of its neighbours."""
        before = self.stays[:index]
        after = self.stays[index:]
        if after:
            new = replace(new, start=min(new.start, after[0].start), end=after[0].start)
        if before:
            last = before[-1]
            new = replace(new, start=max(new.start, last.start))
            if last.end is None or last.end > new.start:
                before[-1] = replace(last, end=new.start)
        if not self._has_journal:
            before = before[1 - MOST_WITHOUT_JOURNAL :]
        return [*before, new, *after]

    def _store(self, stays: list[Stay]) -> None:
        if stays != self._saved:
            write_note(self.folder / LEDGER_FILE, Stays(stays))
            self._saved = stays
        self.stays = stays


def _left_open(stays: list[Stay]) -> list[Stay]:
    """A journal without a ledger goes on in the stay that it was last in."""
    if not stays:
        return []
    return [*stays[:-1], replace(stays[-1], end=None)]

"""Records that have an end, and so a report: of a recording, or of a stay in a journal."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from streamcoder.annotation import Annotation
from streamcoder.monitor import Event, Thresholds
from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database
from streamcoder.record.record import Record
from streamcoder.record.samples import StoredSamples
from streamcoder.record.seekable import OtherChannels
from streamcoder.record.writing import is_note

# WFDB's labels for an annotator's opinion of the ECG: rhythms, noise, artefacts, spikes and waves.
_OPINIONS = frozenset("+~|[]^sT*D=@")


class Provenance(NamedTuple):
    """What a reader must know of a recording's samples, to trust them."""

    quality: str = ""  # the bound within which they have been coded, if they have
    warnings: Sequence[str] = ()  # of their reader, such as that the file is cut short; it may still grow


UNREMARKABLE = Provenance()


class RecordingRecord(Record):
    """The record of a recording, whose samples may be known before the monitor has got through them.

    It has a database of its own, in memory. Closing it closes that and the samples.
    """

    others = OtherChannels(())  # beside its leads

    def __init__(
        self,
        name: str,
        samples: StoredSamples,
        thresholds: Thresholds | None = None,
        provenance: Provenance = UNREMARKABLE,
    ) -> None:
        super().__init__(name, Database(), samples)
        self.thresholds = thresholds or Thresholds()
        self.provenance = provenance
        self.analysed = samples.start  # the sample that the monitor has reached
        self.finished = False  # whoever drives the monitor says when all went well to the end
        self._notes: list[Annotation] = []

    def add(self, observation: Observation, timeline: str = "") -> None:
        super().add(observation, timeline)
        self.analysed = max(self.analysed, observation.position)
        if observation.block:
            self._notes += _notes_among(observation.block.annotations)

    def notes(self) -> list[Annotation]:
        """What the patient or the staff have marked, in order. One may lie beyond the samples."""
        return self._notes

    def events(self, start: int, end: int, limit: int | None = None) -> list[Event]:
        """One that is open reaches as far as the analysis has come."""
        analysed = self.analysed
        events = []
        for event in super().events(start, end, limit):
            if event.end is not None:
                events.append(event)
            elif start <= analysed:
                events.append(replace(event, end=analysed))
        return events

    def close(self) -> None:
        self.database.close()
        self.others.close()
        if self.samples:
            self.samples.close()


class StayRecord(RecordingRecord):
    """A stay in a daemon's journal, as a recording whose analysis is done. Its database is the daemon's."""

    def __init__(
        self,
        name: str,
        stay: str,
        samples: StoredSamples,
        database: Database,
        thresholds: Thresholds,
        provenance: Provenance,
    ) -> None:
        Record.__init__(self, name, database, samples, stay)
        self.thresholds = thresholds
        self.provenance = provenance
        self.analysed = samples.end
        self.finished = True

    def notes(self) -> list[Annotation]:
        """The database has only their places, and the journal their words."""
        notes: list[Annotation] = []
        for sample, word, _ in sorted(self.marks(self.start, self.end, step=1)):
            if word == "note":
                for block in self.blocks(sample, sample + 1):
                    notes += _notes_among(block.annotations)
        return notes

    def close(self) -> None:
        pass


def _notes_among(annotations: Iterable[Annotation]) -> list[Annotation]:
    def is_opinion(annotation: Annotation) -> bool:
        return bool(annotation.annotator) and annotation.label in _OPINIONS

    return [one for one in annotations if is_note(one) and not is_opinion(one)]

"""The record of one stay of a stream: every question about its past is answered here."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from streamcoder.block import Block
from streamcoder.errors import DataError, OutputError
from streamcoder.monitor import Event, Finding, Thresholds
from streamcoder.monitor.findings import Label, most_specific, urgency_rank
from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database
from streamcoder.record.history import History
from streamcoder.record.reading import FindingReader, StoredEvent, TrendBin, latest_events, reached_in
from streamcoder.record.recent import RecentSamples
from streamcoder.record.runs import LONGEST_INTERVAL, EctopicRun, find_runs
from streamcoder.record.samples import StoredSamples
from streamcoder.record.seekable import OtherChannels
from streamcoder.record.writing import FindingWriter
from streamcoder.signal import Signal
from streamcoder.source import Closing

MARKS = ("V", "VV", "VVV", "S", "note")  # what can be looked for besides events; VV is a couplet or more
MAX_EVENTS = 1000  # that are weighed against one, to see if they explain it
SEARCH_SECONDS = 600  # of beats at a time, in the search for a run
COMMIT_PATIENCE = 1.0  # seconds to wait for findings that are on their way to the disk


class Record(Closing):
    """The samples and findings of the stream `name`, in one `stay` if it has stays.

    One thread at a time calls `add`, and any may ask. Each range is in samples, from `start` up to `end`.
    """

    def __init__(
        self, name: str, database: Database, samples: StoredSamples | None = None, stay: str | None = None
    ) -> None:
        self.name = name.encode(errors="replace").decode()  # a file's name need not be valid text
        self.stay = stay
        self.database = database
        self.samples = samples
        self.writer = FindingWriter(database, self.name)
        self.timeline = ""  # the run of sample numbers that the monitor is in
        self.history = History()  # which the board replaces as a whole, if the record is on one

    def add(self, observation: Observation, timeline: str = "") -> None:
        self.timeline = timeline
        if self.samples and observation.block:
            self.samples.add(observation.block)
        self.writer.add(timeline, observation)

    def forget(self, held: Mapping[str, int], spared_events: int = 0, max_age: float = math.inf) -> None:
        """Delete the findings but for those of the timelines `held`, each from that sample on."""
        self.writer.forget(held, spared_events, max_age)

    # What there is

    @property
    def has_signal(self) -> bool:
        """Until it has, nothing else may be asked."""
        return bool(self.history.recent or (self.samples and self.samples.signal))

    @property
    def signal(self) -> Signal:
        if self.samples and (signal := self.samples.signal):
            return signal
        if recent := self.history.recent:
            return recent.signal
        raise DataError("there are no samples of this stream")

    @property
    def start(self) -> int:
        if self.samples:
            return self.samples.start
        return self._recent().start

    @property
    def end(self) -> int:
        if self.samples:
            return self.samples.end
        return self._recent().end

    # Samples

    def blocks(self, start: int, end: int) -> list[Block]:
        stored, recent = self.stored_and_recent(start, end)
        return [*stored, *(block.between(start, end) for block in recent)]

    def stored_and_recent(self, start: int, end: int) -> tuple[list[Block], list[Block]]:
        """The stored samples of the range that are not in memory, and then the whole blocks that are."""
        recent = self._recent()
        in_memory = [kept.block for kept in recent.between(start, end).blocks]
        if recent.blocks:
            end = min(end, recent.start)
        if self.samples is None or start >= end:
            return [], in_memory
        start = max(start, self.samples.start)
        end = min(end, self.samples.end)
        if start >= end:
            return [], in_memory
        return list(self.samples.between(start, end)), in_memory

    def around_event(self, episode_id: str) -> "Record | None":
        """A record of just what is in memory around that event of the history, unless nothing is."""
        history = self.history.around_event(episode_id)
        if history is None:
            return None
        excerpt = copy.copy(self)
        excerpt.samples = None
        excerpt.history = history
        return excerpt

    # Findings

    def beats(self, start: int, end: int) -> list[tuple[int, Label]]:
        """Each one's sample and label."""
        # The newest reach the database only with its next commit, so those in memory come from there.
        recent = self._recent()
        stored_end = min(end, recent.start) if recent.blocks else end
        beats: list[tuple[int, Label]] = []
        if start < stored_end:
            for reader, shift in self._readers():
                for sample, label in reader.beats(start - shift, stored_end - shift):
                    beats.append((sample + shift, label))
        for beat in recent.beats_between(max(start, stored_end), end):
            beats.append((beat.sample, beat.label))
        return beats

    def runs(self, label: str, start: int, end: int) -> list[EctopicRun]:
        """The singles, couplets and runs of the beats of `label` in the range."""
        # What passes for a beat in ventricular fibrillation is none, and none is premature in atrial.
        kinds = ("vf", "af") if label == "S" else ("vf",)
        fibrillation = []
        for event in self.events(start, end + 1):
            if event.kind in kinds:
                fibrillation.append(range(event.start, end if event.end is None else event.end))
        return find_runs(self.beats(start, end), label, fibrillation, self.signal.rate)

    def events(self, start: int, end: int, limit: int | None = None) -> list[Event]:
        """Those that reach into the range, the most urgent first."""
        return list(self.raising_times(start, end, limit))

    def raising_times(self, start: int, end: int, limit: int | None = None) -> dict[Event, float]:
        """The same events, each with the Unix time at which it was raised."""
        times = {}
        for reader, shift in self._readers():
            for event, time in reader.events(start - shift, end - shift, limit):
                times[_shifted(event, shift)] = time
        by_urgency = sorted(times, key=lambda event: urgency_rank(event.kind))
        return {event: times[event] for event in by_urgency[:limit]}

    def trend(self, start: int, end: int, step: int) -> list[TrendBin]:
        """Heart rate and sr, in a bin for each `step` samples."""
        bins = []
        for reader, shift in self._readers():
            for found in reader.trend(start - shift, end - shift, step):
                bins.append(found._replace(start=found.start + shift, end=found.end + shift))
        return bins

    def marks(self, start: int, end: int, step: int) -> list[tuple[int, str, int]]:
        """For each `step` samples: the first S beat, V beat and note, with that word and their number."""
        marks = []
        for reader, shift in self._readers():
            for sample, label, count in reader.marks(start - shift, end - shift, step):
                marks.append((sample + shift, label, count))
        return marks

    def nearest(self, kind: str, sample: int, backwards: bool) -> int | None:
        """Where the next of a `kind` begins after `sample`, or the last one before it.

        The kind is one of the MARKS, a kind of event, or "any" event. One that others explain is passed over.
        """
        if kind in ("VV", "VVV"):
            return self._nearest_run(len(kind), sample, backwards)
        place = self._nearest_stored(kind, sample, backwards)
        while place is not None and kind not in MARKS and not self._begins_unexplained(kind, place):
            place = self._nearest_stored(kind, place, backwards)
        return place

    def earlier_events(self, limit: int) -> list[StoredEvent]:
        """The newest of all its timelines, oldest first. A disk that is slow to answer has none."""
        if not self.database.commit(COMMIT_PATIENCE):
            return []
        return latest_events(self.database, self.name, self.stay, limit)

    def reached(self, timeline: str) -> int:
        """The sample up to which a monitor has come in that timeline, or 0 if that is not known."""
        with contextlib.suppress(OutputError):  # which the database reports
            if self.database.commit(COMMIT_PATIENCE):
                return reached_in(self.database, self.name, timeline)
        return 0

    def replay(self, timeline: str, start: int, complete: int, limit: int) -> tuple[list[Finding], int]:
        """Some findings from `start` on, in the monitor's order, and the sample at which they stop.

        That is either before `complete`, up to which all are known, or at `limit`.
        """
        if not self.database.commit(COMMIT_PATIENCE):
            raise OutputError(self.database.problem or "the findings' disk is slow")
        reader = FindingReader(self.database, self.name, timeline, self.stay)
        stop = reader.replay_end(start)
        if stop is None or stop > complete:
            stop = limit
        return reader.replay(start, stop), stop

    def _recent(self) -> RecentSamples:
        return self.history.recent or RecentSamples(self.signal)

    def _readers(self) -> Iterator[tuple[FindingReader, int]]:
        """One for each timeline, oldest first, with the number here of its sample 0."""
        shifts = self.samples.timelines() if self.samples else {}
        for timeline, shift in (shifts or {self.timeline: 0}).items():
            yield FindingReader(self.database, self.name, timeline), shift

    def _nearest_stored(self, kind: str, sample: int, backwards: bool) -> int | None:
        if backwards:
            start, end = self.start, sample
        else:
            start, end = sample + 1, self.end + 1
        places = []
        for reader, shift in self._readers():
            place = reader.nearest(kind, start - shift, end - shift, last=backwards)
            if place is not None:
                places.append(place + shift)
        if backwards:
            return max(places, default=None)
        return min(places, default=None)

    def _nearest_run(self, least_beats: int, sample: int, backwards: bool) -> int | None:
        """Go from V beat to V beat, and look for runs in the minutes beyond each."""
        rate = self.signal.rate
        reach = round(SEARCH_SECONDS * rate)
        # With this much more on both sides, a run's first beat and its least length are both seen.
        margin = math.ceil(least_beats * LONGEST_INTERVAL * rate)
        while (beat := self._nearest_stored("V", sample, backwards)) is not None:
            if backwards:
                searched = range(beat - reach, beat + 1)
            else:
                searched = range(beat, beat + reach)
            runs = self.runs("V", searched.start - margin, searched.stop + margin)
            firsts = [run.first for run in runs if run.beats >= least_beats and run.first in searched]
            if firsts:
                return firsts[-1] if backwards else firsts[0]
            sample = searched[0] if backwards else searched[-1]
        return None

    def _begins_unexplained(self, kind: str, sample: int) -> bool:
        """Whether people are shown one of the events of a `kind` that begin at `sample`."""
        beginning = []
        reach = sample
        for event in self.events(sample, sample + 1):
            if event.start == sample and kind in ("any", event.kind):
                beginning.append(event)
                reach = max(reach, self.end if event.end is None else event.end)
        around = self.events(sample, reach + 1, MAX_EVENTS)
        shown = most_specific([*around, *beginning], self.end)
        return any(event in shown for event in beginning)


class RecordingRecord(Record):
    """The record of a recording, whose samples may be known before the monitor has got through them.

    It has a database of its own, in memory. Closing it closes that and the samples.
    """

    others = OtherChannels(())  # beside its leads

    def __init__(self, name: str, samples: StoredSamples, thresholds: Thresholds | None = None) -> None:
        super().__init__(name, Database(), samples)
        self.thresholds = thresholds or Thresholds()
        self.analysed = samples.start  # the sample that the monitor has reached
        self.finished = False  # whoever drives the monitor says when all went well to the end

    def add(self, observation: Observation, timeline: str = "") -> None:
        super().add(observation, timeline)
        self.analysed = max(self.analysed, observation.position)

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
        self, name: str, stay: str, samples: StoredSamples, database: Database, thresholds: Thresholds
    ) -> None:
        Record.__init__(self, name, database, samples, stay)
        self.thresholds = thresholds
        self.analysed = samples.end
        self.finished = True

    def close(self) -> None:
        pass


def _shifted(event: Event, shift: int) -> Event:
    if event.end is None:
        return replace(event, start=event.start + shift)
    return replace(event, start=event.start + shift, end=event.end + shift)

"""The record of one stay of a stream: every question about its past is answered here."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from streamcoder.block import MISSING, Block
from streamcoder.errors import DataError, OutputError
from streamcoder.monitor import Event, Finding
from streamcoder.monitor.findings import Label, most_specific, urgency_rank
from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database
from streamcoder.record.history import History
from streamcoder.record.reading import FindingReader, StoredEvent, TrendBin, latest_events, reached_in
from streamcoder.record.recent import RecentSamples
from streamcoder.record.runs import LONGEST_INTERVAL, EctopicRun, find_runs
from streamcoder.record.samples import StoredSamples
from streamcoder.record.spans import Spans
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

    def whole_block(self, start: int, end: int) -> Block:
        """The range as one block, with MISSING where there are no samples."""
        signal = self.signal
        counts = np.full((end - start, len(signal.leads)), MISSING, np.int32)
        for block in self.blocks(start, end):
            counts[block.start - start : block.end - start] = block.counts
        return Block(signal, start, counts)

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
        """Each one's sample and label, as people are shown them.

        Fibrillation is dated back over beats that the monitor had already reported. What passed for a beat
        in ventricular fibrillation is none, and no beat is premature in atrial.
        """
        reported = self._reported_beats(start, end)
        samples = [sample for sample, _ in reported]
        in_vf, in_af = (spans.holds(samples).tolist() for spans in self._fibrillation(start, end))
        beats: list[tuple[int, Label]] = []
        for (sample, label), is_wave, is_irregular in zip(reported, in_vf, in_af, strict=True):
            if is_irregular and label == "S":
                label = "N"
            if not is_wave:
                beats.append((sample, label))
        return beats

    def runs(self, label: str, start: int, end: int) -> list[EctopicRun]:
        """The singles, couplets and runs of the beats of `label` in the range."""
        return find_runs(self.beats(start, end), label, self.signal.rate)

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
        vf, af = self._fibrillation(start, end)
        whole = Spans([(start, end)])
        # The parts of the range, each with what `beats` leaves in it.
        parts = [(whole & vf, ["note"]), ((whole & af) - vf, ["V", "note"]), (whole - af - vf, MARKS)]
        marks = []
        for reader, shift in self._readers():
            for spans, shown in parts:
                for first, last in spans.ranges:
                    found = reader.marks(first - shift, last - shift, step)
                    marks += [(sample + shift, word, count) for sample, word, count in found if word in shown]
        return marks

    def nearest(self, kind: str, sample: int, backwards: bool) -> int | None:
        """Where the next of a `kind` begins after `sample`, or the last one before it.

        The kind is one of the MARKS, a kind of event, or "any" event. One that others explain is passed over.
        """
        if kind in ("VV", "VVV"):
            return self._nearest_run(len(kind), sample, backwards)
        place = self._nearest_stored(kind, sample, backwards)
        while place is not None and not self._is_shown(kind, place):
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

    def _stored_end(self, end: int) -> int:
        """The newest findings reach the database only with its next commit. From here on, memory has them."""
        recent = self._recent()
        if recent.blocks:
            return min(end, recent.start)
        return end

    def _reported_beats(self, start: int, end: int) -> list[tuple[int, Label]]:
        stored_end = self._stored_end(end)
        beats: list[tuple[int, Label]] = []
        if start < stored_end:
            for reader, shift in self._readers():
                for sample, label in reader.beats(start - shift, stored_end - shift):
                    beats.append((sample + shift, label))
        for beat in self._recent().beats_between(max(start, stored_end), end):
            beats.append((beat.sample, beat.label))
        return beats

    def _fibrillation(self, start: int, end: int) -> tuple[Spans, Spans]:
        """The ventricular and the atrial, as far as they reach into the range."""
        history = self.history
        events = [episode.event for episode in history.episodes if episode.run == history.run]
        if start < self._stored_end(end):
            events += self.events(start, end)
        vf, af = (Spans.of((one for one in events if one.kind == kind), end) for kind in ("vf", "af"))
        return vf, af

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

    def _is_shown(self, kind: str, sample: int) -> bool:
        """Whether people are shown the mark of a `kind` at `sample`, or such an event that begins there."""
        if kind == "note":
            return True
        if kind in MARKS:
            return (sample, kind) in self.beats(sample, sample + 1)
        beginning = []
        reach = sample
        for event in self.events(sample, sample + 1):
            if event.start == sample and kind in ("any", event.kind):
                beginning.append(event)
                reach = max(reach, self.end if event.end is None else event.end)
        around = self.events(sample, reach + 1, MAX_EVENTS)
        shown = most_specific([*around, *beginning], self.end)
        return any(event in shown for event in beginning)


def _shifted(event: Event, shift: int) -> Event:
    if event.end is None:
        return replace(event, start=event.start + shift)
    return replace(event, start=event.start + shift, end=event.end + shift)

"""What is remembered of one stream: its recent samples, and its events with their strips.

A history never changes, so it is read without a lock.
"""

import secrets
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field, replace
from datetime import datetime
from operator import attrgetter
from statistics import fmean

from streamcoder.block import Block
from streamcoder.monitor import Beat, Event, Finding, Sparsity
from streamcoder.signal import Signal
from streamcoder.views.clock import local_time
from streamcoder.views.review import Review

_START, _END, _SAMPLE = attrgetter("block.start"), attrgetter("block.end"), attrgetter("sample")
_VOLUME = attrgetter("volume")
_BLOCK_BYTES, _BEAT_BYTES = 800, 200  # what Python needs for each, beyond the samples

SECONDS = 600  # of recent samples
MAX_ENDED = 200  # events; open ones are always kept
EPISODE_BYTES = 1000  # what Python needs for an event
SAMPLES_SHARE = 0.45  # of a stream's memory, for its recent samples and again for its strips
STRIP_BEFORE, STRIP_AFTER = 5, 15  # seconds around an event's start
BEAT_DELAY = 5  # seconds by which a beat may follow its samples


@dataclass(frozen=True)
class BufferedBlock:
    """A block, its mean sr over the leads, and the number of the revision that brought it."""

    block: Block
    sr: float | None
    heart_rate: float | None
    serial: int
    size: int  # in bytes
    volume: int  # the sizes of all blocks before it


@dataclass(frozen=True)
class SampleBuffer:
    """Contiguous segments, and beats in order. Buffers share their segments, so a part costs little."""

    signal: Signal
    segments: tuple[BufferedBlock, ...] = ()
    beats: tuple[Beat, ...] = ()

    @property
    def start(self) -> int:
        return self.segments[0].block.start if self.segments else 0

    @property
    def end(self) -> int:
        return self.segments[-1].block.end if self.segments else 0

    @property
    def size(self) -> int:
        """In bytes."""
        return self._volume - self.segments[0].volume if self.segments else 0

    @property
    def _volume(self) -> int:
        return self.segments[-1].volume + self.segments[-1].size if self.segments else 0

    def extended(
        self, block: Block | None, findings: list[Finding], heart_rate: float | None, serial: int
    ) -> "SampleBuffer":
        segments, beats = self.segments, tuple(finding for finding in findings if isinstance(finding, Beat))
        if block:
            ratios = [finding.sr for finding in findings if isinstance(finding, Sparsity)]
            # A copy keeps neither the block's cached floats nor a larger array that it is a view of.
            own = replace(block, counts=block.counts if block.gap is not None else block.counts.copy())
            size = _BLOCK_BYTES + _BEAT_BYTES * len(beats) + own.counts.nbytes * (block.gap is None)
            segments += (
                BufferedBlock(own, fmean(ratios) if ratios else None, heart_rate, serial, size, self._volume),
            )
        return SampleBuffer(self.signal, segments, self.beats + beats)

    def newest(self, seconds: float, size: int) -> "SampleBuffer":
        """The last `seconds`, as far as they fit in `size` bytes; but always the last block."""
        fitting = bisect_left(self.segments, self._volume - size, hi=len(self.segments) - 1, key=_VOLUME)
        start = max(self.end - self.samples_in(seconds), self.segments[fitting].block.start)
        return self.between(start, self.end)

    def samples_in(self, seconds: float) -> int:
        return round(seconds * self.signal.rate)

    def between(self, start: int, end: int) -> "SampleBuffer":
        """The whole segments that overlap the samples from `start` up to `end`, and their beats."""
        first = bisect_right(self.segments, start, key=_END)
        segments = self.segments[first : bisect_left(self.segments, end, key=_START)]
        if not segments:
            return SampleBuffer(self.signal)
        beats = self.beats_between(segments[0].block.start, segments[-1].block.end)
        return SampleBuffer(self.signal, segments, beats)

    def beats_between(self, start: int, end: int) -> tuple[Beat, ...]:
        first = bisect_left(self.beats, start, key=_SAMPLE)
        return self.beats[first : bisect_left(self.beats, end, key=_SAMPLE)]


@dataclass(frozen=True)
class Revision:
    """When something happened: its number among the page's revisions, and the monotonic clock."""

    serial: int
    time: float


def new_id() -> str:
    return secrets.token_hex(6)


@dataclass(frozen=True)
class Episode:
    """An event in the `run` that raised it, with the strip that outlasts the recent samples."""

    event: Event
    run: str
    rate: float | None
    raised_at: float
    time: datetime | None  # of its start, on the clock
    strip: SampleBuffer | None = None
    id: str = field(default_factory=new_id)


@dataclass(frozen=True)
class History:
    """A stream's recent samples and its episodes. Each restart of the samples begins a new `run`."""

    name: str
    changed: Revision
    buffer: SampleBuffer | None = None
    run: str = field(default_factory=new_id)
    arrived: float | None = None  # when the last block came
    heart_rate: float | None = None
    ended: bool = False
    failure: str | None = None  # of its source
    review: Review | None = None  # what there is beyond the buffer
    episodes: tuple[Episode, ...] = ()
    episodes_serial: int = 0
    growing: int = 0  # only so many of the newest episodes can gain from a block, which spares the rest

    def after(
        self,
        revision: Revision,
        room: int,
        block: Block | None,
        findings: list[Finding],
        heart_rate: float | None,
    ) -> "History":
        """This history, one update later, within `room` bytes."""
        history = self.continued_by(block, revision) if block else self
        buffer = history.buffer and history.buffer.extended(block, findings, heart_rate, revision.serial)
        events = [finding for finding in findings if isinstance(finding, Event)]
        if events or not block:
            history = history.with_events(events, revision, room)
        episodes, growing = history.episodes, history.growing
        if buffer and buffer.segments:
            share, older = round(SAMPLES_SHARE * room), len(episodes) - growing
            newer, growing = _with_strips(episodes[older:], buffer, history.run, share)
            episodes = episodes[:older] + newer
            if older and growing < history.growing:  # a strip is complete, so older ones may have to make way
                episodes, growing = _with_strips(episodes, buffer, history.run, share)
            buffer = buffer.newest(SECONDS, share)
        return replace(
            history,
            changed=revision,
            buffer=buffer,
            arrived=revision.time if block else self.arrived,
            heart_rate=heart_rate,
            ended=self.ended and not block,
            episodes=episodes,
            growing=growing,
        )

    def with_events(self, events: list[Event], revision: Revision, room: int) -> "History":
        episodes, signal = self.episodes, self.buffer and self.buffer.signal
        for event in events:
            rate, time = (signal.rate, local_time(signal, event.start)) if signal else (None, None)
            episodes = _with_episode(episodes, Episode(event, self.run, rate, revision.time, time))
        most = min(MAX_ENDED, round((1 - 2 * SAMPLES_SHARE) * room / EPISODE_BYTES))
        if surplus := {old.id for old in [one for one in episodes if one.event.end is not None][:-most]}:
            episodes = tuple(old for old in episodes if old.id not in surplus)
        serial = self.episodes_serial if episodes is self.episodes else revision.serial
        return replace(self, episodes=episodes, episodes_serial=serial, growing=len(episodes))

    def continued_by(self, block: Block, revision: Revision) -> "History":
        """This history if `block` continues it, and otherwise a new run."""
        if self.buffer is None or not self.buffer.segments:
            # Until now, a journal was numbered by its last timeline, which need not be this one.
            return replace(self, buffer=SampleBuffer(block.signal), run=new_id() if self.review else self.run)
        if (block.signal, block.start) == (self.buffer.signal, self.buffer.end):
            return self
        return replace(self.with_events_ended(revision), buffer=SampleBuffer(block.signal), run=new_id())

    def with_events_ended(self, revision: Revision) -> "History":
        end = self.buffer.end if self.buffer else 0
        episodes = tuple(
            replace(episode, event=replace(episode.event, end=max(end, episode.event.start)))
            if episode.event.end is None
            else episode
            for episode in self.episodes
        )
        return replace(self, changed=revision, episodes=episodes, episodes_serial=revision.serial)


def _with_episode(episodes: tuple[Episode, ...], new: Episode) -> tuple[Episode, ...]:
    """An event that is reported again replaces itself."""
    for index in reversed(range(len(episodes))):
        old = episodes[index]
        if _identity(old) == _identity(new):
            return (*episodes[:index], replace(old, event=new.event), *episodes[index + 1 :])
    return (*episodes, new)


def _identity(episode: Episode) -> tuple[object, ...]:
    event = episode.event
    return episode.run, event.kind, event.lead, event.index, event.start


def _with_strips(
    episodes: tuple[Episode, ...], buffer: SampleBuffer, run: str, room: int
) -> tuple[tuple[Episode, ...], int]:
    """Cut the strips that `buffer` can still add to, and keep the newest that fit in `room` bytes.

    Also returns how many episodes back the oldest growing strip is.
    """
    before, after = buffer.samples_in(STRIP_BEFORE), buffer.samples_in(STRIP_AFTER)
    settled = buffer.segments[-1].block.start - after - buffer.samples_in(BEAT_DELAY)
    kept, counted, growing = [], set(), 0
    for back, episode in enumerate(reversed(episodes), 1):
        start, strip = episode.event.start, episode.strip
        grows = strip is None or (start >= settled and buffer.start <= strip.start)
        if room > 0 and episode.run == run and grows:
            strip, growing = buffer.between(start - before, start + after), back
        if strip and (episode.run, start) not in counted:  # events that start together share their blocks
            counted.add((episode.run, start))
            room -= strip.size
        strip = strip if room > 0 else None
        kept.append(episode if strip is episode.strip else replace(episode, strip=strip))
    return tuple(reversed(kept)), growing

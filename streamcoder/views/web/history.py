"""What is remembered of one stream. A history never changes, so it is read without a lock."""

import secrets
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import fmean

from streamcoder.block import Block
from streamcoder.monitor import Beat, Event, Finding, Sparsity
from streamcoder.views.web.buffer import BufferedBlock, SampleBuffer

SECONDS = 600
MAX_VALUES = 2_000_000  # samples x leads, once for the recent past and once for all strips
MAX_SEGMENTS = 4096
MAX_BEATS = 4096
MAX_EPISODES = 200
STRIP_BEFORE, STRIP_AFTER = 5, 15  # seconds around an event's start
BEAT_DELAY = 5  # seconds by which a beat may follow its samples


@dataclass(frozen=True)
class Revision:
    """When something happened: its number among the page's changes, and the monotonic clock."""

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
    episodes: tuple[Episode, ...] = ()
    episodes_serial: int = 0

    def after(
        self, revision: Revision, block: Block | None, findings: list[Finding], heart_rate: float | None
    ) -> "History":
        """This history, one update later."""
        history = self.continued_by(block, revision) if block else self
        buffer = history.buffer and _extended(history.buffer, block, findings, revision.serial)
        episodes = history.episodes
        for event in findings:
            if isinstance(event, Event):
                episode = Episode(event, history.run, buffer.signal.rate if buffer else None, revision.time)
                episodes = _with_episode(episodes, episode)
        episodes_serial = history.episodes_serial if episodes is history.episodes else revision.serial
        if buffer and buffer.segments:
            episodes = _with_strips(episodes, buffer, history.run)
            buffer = buffer.between(buffer.end - _capacity(buffer), buffer.end)
        return replace(
            history,
            changed=revision,
            buffer=buffer,
            arrived=revision.time if block else self.arrived,
            heart_rate=heart_rate,
            ended=self.ended and not block,
            episodes=episodes,
            episodes_serial=episodes_serial,
        )

    def continued_by(self, block: Block, revision: Revision) -> "History":
        """This history if `block` continues it, and otherwise a new run."""
        if self.buffer is None or not self.buffer.segments:
            return replace(self, buffer=SampleBuffer(block.signal))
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


def _capacity(buffer: SampleBuffer) -> int:
    return min(buffer.samples_in(SECONDS), MAX_VALUES // len(buffer.signal.leads))


def _extended(
    buffer: SampleBuffer, block: Block | None, findings: list[Finding], serial: int
) -> SampleBuffer:
    segments = buffer.segments
    if block:
        ratios = [finding.sr for finding in findings if isinstance(finding, Sparsity)]
        # A copy keeps neither the block's cached floats nor a larger array that it is a view of.
        own = replace(block, counts=block.counts if block.gap is not None else block.counts.copy())
        segments = (
            *segments[1 - MAX_SEGMENTS :],
            BufferedBlock(own, fmean(ratios) if ratios else None, serial),
        )
    beats = tuple(finding for finding in findings if isinstance(finding, Beat))
    return SampleBuffer(buffer.signal, segments, (buffer.beats + beats)[-MAX_BEATS:])


def _with_episode(episodes: tuple[Episode, ...], new: Episode) -> tuple[Episode, ...]:
    """An event that is reported again replaces itself. A new one may push out the oldest that has ended."""
    for index in reversed(range(len(episodes))):
        old = episodes[index]
        if _identity(old) == _identity(new):
            return (*episodes[:index], replace(old, event=new.event), *episodes[index + 1 :])
    if len(episodes) == MAX_EPISODES:
        oldest = next((old for old in episodes if old.event.end is not None), episodes[0])
        episodes = tuple(old for old in episodes if old is not oldest)
    return (*episodes, new)


def _identity(episode: Episode) -> tuple[object, ...]:
    event = episode.event
    return episode.run, event.kind, event.lead, event.index, event.start


def _with_strips(episodes: tuple[Episode, ...], buffer: SampleBuffer, run: str) -> tuple[Episode, ...]:
    """Cut the strips that `buffer` can still add to, and keep the newest that fit."""
    before, after = buffer.samples_in(STRIP_BEFORE), buffer.samples_in(STRIP_AFTER)
    settled = buffer.segments[-1].block.start - after - buffer.samples_in(BEAT_DELAY)
    # Events that start together share their segments, and so count once.
    newest_first = dict.fromkeys((episode.run, episode.event.start) for episode in reversed(episodes))
    kept = set(islice(newest_first, MAX_VALUES // ((before + after) * len(buffer.signal.leads))))

    def with_strip(episode: Episode) -> Episode:
        start = episode.event.start
        if (episode.run, start) not in kept:
            return episode if episode.strip is None else replace(episode, strip=None)
        grows = episode.strip is None or (start >= settled and buffer.start <= episode.strip.start)
        if episode.run == run and grows:
            return replace(episode, strip=buffer.between(start - before, start + after))
        return episode

    return tuple(map(with_strip, episodes))

"""What is remembered of one stream. A history never changes, so it is read without a lock."""

import secrets
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import fmean

from streamcoder.block import Block
from streamcoder.daemon.web.tape import Segment, Tape
from streamcoder.monitor import Beat, Event, Finding, Sparsity

SECONDS = 600
MAX_VALUES = 2_000_000  # samples x leads, once for the recent past and once for all strips
MAX_SEGMENTS = 4096
MAX_BEATS = 4096
MAX_EPISODES = 200
STRIP_BEFORE, STRIP_AFTER = 5, 15  # seconds around an event's start
BEAT_DELAY = 5  # seconds by which a beat may follow its samples


@dataclass(frozen=True)
class Change:
    """When something happened: its number among the board's changes, and the monotonic clock."""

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
    strip: Tape | None = None
    id: str = field(default_factory=new_id)


@dataclass(frozen=True)
class History:
    """A stream's recent samples and its episodes. Each restart of the samples begins a new `run`."""

    name: str
    changed: Change
    tape: Tape | None = None
    run: str = field(default_factory=new_id)
    arrived: float | None = None  # when the last block came
    heart_rate: float | None = None
    ended: bool = False
    episodes: tuple[Episode, ...] = ()
    episodes_serial: int = 0

    def after(
        self, change: Change, block: Block | None, findings: list[Finding], heart_rate: float | None
    ) -> "History":
        """This history, one update later."""
        history = self.on_tape_for(block, change) if block else self
        tape = history.tape and _extended(history.tape, block, findings, change.serial)
        episodes = history.episodes
        for event in findings:
            if isinstance(event, Event):
                episode = Episode(event, history.run, tape.signal.rate if tape else None, change.time)
                episodes = _with_episode(episodes, episode)
        episodes_serial = history.episodes_serial if episodes is history.episodes else change.serial
        if tape and tape.segments:
            episodes = _with_strips(episodes, tape, history.run)
            tape = tape.between(tape.end - _capacity(tape), tape.end)
        return replace(
            history,
            changed=change,
            tape=tape,
            arrived=change.time if block else self.arrived,
            heart_rate=heart_rate,
            ended=self.ended and not block,
            episodes=episodes,
            episodes_serial=episodes_serial,
        )

    def on_tape_for(self, block: Block, change: Change) -> "History":
        """This history if `block` continues it, and otherwise a new run."""
        if self.tape is None or not self.tape.segments:
            return replace(self, tape=Tape(block.signal))
        if (block.signal, block.start) == (self.tape.signal, self.tape.end):
            return self
        return replace(self.with_events_ended(change), tape=Tape(block.signal), run=new_id())

    def with_events_ended(self, change: Change) -> "History":
        end = self.tape.end if self.tape else 0
        episodes = tuple(
            replace(episode, event=replace(episode.event, end=max(end, episode.event.start)))
            if episode.event.end is None
            else episode
            for episode in self.episodes
        )
        return replace(self, changed=change, episodes=episodes, episodes_serial=change.serial)


def _capacity(tape: Tape) -> int:
    return min(tape.samples_in(SECONDS), MAX_VALUES // len(tape.signal.leads))


def _extended(tape: Tape, block: Block | None, findings: list[Finding], serial: int) -> Tape:
    segments = tape.segments
    if block:
        ratios = [finding.sr for finding in findings if isinstance(finding, Sparsity)]
        # A copy keeps neither the block's cached floats nor a larger array that it is a view of.
        own = replace(block, counts=block.counts if block.gap is not None else block.counts.copy())
        segments = (*segments[1 - MAX_SEGMENTS :], Segment(own, fmean(ratios) if ratios else None, serial))
    beats = tuple(finding for finding in findings if isinstance(finding, Beat))
    return Tape(tape.signal, segments, (tape.beats + beats)[-MAX_BEATS:])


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


def _with_strips(episodes: tuple[Episode, ...], tape: Tape, run: str) -> tuple[Episode, ...]:
    """Cut the strips that `tape` can still add to, and keep the newest that fit."""
    before, after = tape.samples_in(STRIP_BEFORE), tape.samples_in(STRIP_AFTER)
    settled = tape.segments[-1].block.start - after - tape.samples_in(BEAT_DELAY)
    # Events that start together share their segments, and so count once.
    newest_first = dict.fromkeys((episode.run, episode.event.start) for episode in reversed(episodes))
    kept = set(islice(newest_first, MAX_VALUES // ((before + after) * len(tape.signal.leads))))

    def with_strip(episode: Episode) -> Episode:
        start = episode.event.start
        if (episode.run, start) not in kept:
            return episode if episode.strip is None else replace(episode, strip=None)
        grows = episode.strip is None or (start >= settled and tape.start <= episode.strip.start)
        if episode.run == run and grows:
            return replace(episode, strip=tape.between(start - before, start + after))
        return episode

    return tuple(map(with_strip, episodes))

"""What a record keeps in memory of a live stream: its state, its last ten minutes, and its latest events.

A history never changes. Each observation gives a new one, which the board puts in the old one's place. So a
thread that answers a browser takes the present history once, and reads it for as long as it likes.

A stream's sample numbers can begin anew, as when its publisher restarts with other leads. That starts a new
*run*: the recent samples are dropped, and the events stay, each with the name of its own run.

A history is given so many bytes of room. The recent samples get 45% of them, the events' strips another 45%,
and the events themselves the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streamcoder.block import Block
from streamcoder.monitor import Event
from streamcoder.monitor.watcher import Observation
from streamcoder.record.episodes import (
    Episode,
    Episodes,
    all_ended,
    new_id,
    with_episode,
    with_strips,
    without_oldest,
)
from streamcoder.record.recent import RecentSamples

RECENT_SECONDS = 600
MAX_ENDED = 200  # events; open ones are always kept
SAMPLES_SHARE = 0.45
EPISODE_BYTES = 1000  # what Python needs for an event without its strip


class Revision(NamedTuple):
    """A change of the board: its number, by which a browser asks for news, and the monotonic clock."""

    number: int
    time: float


@dataclass(frozen=True)
class History:
    recent: RecentSamples | None = None  # None until the first block
    run: str | None = field(default_factory=new_id)  # None for a strip, which does not grow
    revision: int = 0  # in which anything changed last
    arrived: float | None = None  # when the last block came, on the monotonic clock
    heart_rate: float | None = None
    ended: bool = False
    failure: str | None = None  # of the stream's source
    episodes: Episodes = ()
    episodes_revision: int = 0  # in which one was last raised, ended or dropped
    growing: int = 0  # only so many of the newest episodes can gain from a block, which spares the rest

    def after(self, observation: Observation, revision: Revision, room: int) -> "History":
        """This history, one observation later."""
        block = observation.block
        history = self
        if block and not self._is_continued_by(block):
            history = self._begun_anew(block, revision)
        if events := observation.events:
            history = history._with_events(events, revision, room)

        recent = history.recent
        if recent:
            recent = recent.extended(observation, revision.number)
        history = history._with_recent(
            recent,
            room,
            revision=revision.number,
            arrived=revision.time if block else self.arrived,
            heart_rate=observation.heart_rate,
            ended=not block and (self.ended or observation.last),
        )
        if history.ended and not self.ended:
            history = history._with_events_ended(revision)
        return history

    def within(self, room: int, revision: Revision) -> "History":
        """What fits in less `room` than before."""
        return self._with_events([], revision, room)._with_recent(self.recent, room)

    def around_event(self, episode_id: str) -> "History | None":
        """This history if its recent samples still hold that event's strip, or one of the strip alone."""
        episode = next((episode for episode in self.episodes if episode.id == episode_id), None)
        if episode is None or self.recent is None:
            return None
        start = episode.strip.start if episode.strip else episode.event.start
        if episode.run == self.run and start >= self.recent.start:
            return self
        if episode.strip and episode.strip.blocks:
            return History(episode.strip, run=None)
        return None

    def _is_continued_by(self, block: Block) -> bool:
        recent = self.recent
        return bool(recent and recent.blocks and block.start == recent.end and block.signal == recent.signal)

    def _begun_anew(self, block: Block, revision: Revision) -> "History":
        empty = RecentSamples(block.signal)
        if self.recent and self.recent.blocks:
            return replace(self._with_events_ended(revision), recent=empty, run=new_id())
        return replace(self, recent=empty)  # the first block of all

    def _with_events(self, events: Sequence[Event], revision: Revision, room: int) -> "History":
        assert self.run
        episodes = self.episodes
        for event in events:
            episode = Episode(event, self.run, rate=None, raised_at=revision.time)
            if self.recent:
                signal = self.recent.signal
                time = signal.time_of(event.start)
                episode = replace(episode, rate=signal.rate, time=time, origin=signal.start_time)
            episodes = with_episode(episodes, episode)
        fitting = round((1 - 2 * SAMPLES_SHARE) * room / EPISODE_BYTES)
        episodes = without_oldest(episodes, min(MAX_ENDED, fitting))
        changed = self.episodes_revision if episodes is self.episodes else revision.number
        return replace(self, episodes=episodes, episodes_revision=changed, growing=len(episodes))

    def _with_events_ended(self, revision: Revision) -> "History":
        end = self.recent.end if self.recent else 0
        return replace(self, episodes=all_ended(self.episodes, end), episodes_revision=revision.number)

    def _with_recent(self, recent: RecentSamples | None, room: int, **changes: Any) -> "History":
        """With those samples, and the strips cut from them, each within its share of `room`."""
        if not (recent and recent.blocks):
            return replace(self, recent=recent, **changes)
        assert self.run
        share = round(SAMPLES_SHARE * room)
        complete = len(self.episodes) - self.growing
        newer, growing = with_strips(self.episodes[complete:], recent, self.run, share)
        episodes = self.episodes[:complete] + newer
        if complete and growing < self.growing:
            # One more strip has its full size, so the oldest may have to make way.
            episodes, growing = with_strips(episodes, recent, self.run, share)
        recent = recent.newest(RECENT_SECONDS, share)
        return replace(self, recent=recent, episodes=episodes, growing=growing, **changes)

"""What a record keeps in memory of a live stream: its state, its last ten minutes, and its latest events.

Each event is kept as an *episode*, with its *strip*: the 20 s of samples around its start, which outlast the
ten minutes. episodes.py has the details.

A history never changes. Each observation gives a new one, which the board puts in the old one's place, under
its lock. That is done by the thread that monitors the stream, and by any that adds a stream and so leaves the
others less room. A thread that answers a browser takes the present history once, and reads it at its leisure.

A stream's sample numbers can begin anew, as when its publisher restarts with other leads. That starts a new
*run*: the recent samples are dropped, and the events stay, each with the name of its own run.

A history is given so many bytes of room. The recent samples get 45% of them, the events' strips another 45%,
and the events themselves the rest.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streamcoder.block import Block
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
    run: str | None = field(default_factory=new_id)  # None if this history only wraps an episode's strip
    revision: int = 0  # in which it last gained anything; browsers need not hear of dropped samples
    arrived: float | None = None  # when the last block came, on the monotonic clock
    heart_rate: float | None = None
    ended: bool = False
    failure: str | None = None  # of the stream's source
    link: str | None = None  # "up" or "lost", if the stream is coded elsewhere
    link_trouble: str | None = None
    delay: float = 0.0  # the seconds for which its blocks may wait, to travel together
    behind: float = 0.0  # the age in seconds of its last block, while it is catching up
    # The stream's latest stay. If that is not the record's, it has been begun and waits for its first
    # samples.
    stay: str | None = None
    subject: str | None = None
    episodes: Episodes = ()
    episodes_revision: int = 0  # in which one was last raised, ended or dropped
    unfinished: int = 0  # how many of the newest episodes may have a strip that still lacks its last seconds

    def after(self, observation: Observation, revision: Revision, room: int) -> "History":
        """This history, one observation later."""
        block = observation.block
        history = self
        if block and not self._is_continued_by(block):
            history = self._begun_anew(block, revision)
        if observation.events:
            happened = revision._replace(time=revision.time - observation.behind)
            history = history._with_events(observation, happened, room)

        recent = history.recent
        if recent:
            recent = recent.extended(observation, revision.number)
        history = history._with_recent(
            recent,
            room,
            revision=revision.number,
            arrived=revision.time if block else self.arrived,
            heart_rate=observation.heart_rate,
            delay=observation.delay,
            behind=observation.behind if block else self.behind,
            ended=not block and (self.ended or observation.last),  # the last one never has a block
        )
        if history.ended and not self.ended:
            history = history._with_events_ended(revision)
        return history

    def with_unplaced(self, observation: Observation, run: str, revision: Revision) -> "History":
        """With the events of a source that has yet to open. They count seconds, in a `run` of their own."""
        episodes = self.episodes
        for event in observation.events:
            time = observation.signal.start_time
            episodes = with_episode(episodes, Episode(event, run, 1, revision.time, time, is_placed=False))
        return replace(self, episodes=episodes, episodes_revision=revision.number)

    def renamed(self) -> "History":
        """The same run with its events, under a new name. Browsers then fetch it anew."""
        run = new_id()
        episodes = tuple(replace(one, run=run) if one.run == self.run else one for one in self.episodes)
        return replace(self, run=run, episodes=episodes)

    def within(self, room: int, revision: Revision) -> "History":
        """What fits in less `room` than before."""
        return self._with_episodes(self.episodes, revision, room)._with_recent(self.recent, room)

    def around_event(self, episode_id: str) -> "History | None":
        """A history in which to show an event: this one while it has the samples, then its strip, or None."""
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
        if not (recent and recent.blocks):
            return False
        return block.start == recent.end and block.signal.continues(recent.signal)

    def _begun_anew(self, block: Block, revision: Revision) -> "History":
        empty = RecentSamples(block.signal)
        if self.recent and self.recent.blocks:
            return replace(self._with_events_ended(revision), recent=empty, run=new_id())
        return replace(self, recent=empty)  # the first block of all

    def _with_events(self, observation: Observation, revision: Revision, room: int) -> "History":
        assert self.run
        signal = observation.signal
        episodes = self.episodes
        for event in observation.events:
            time = signal.time_of(event.start)
            episode = Episode(event, self.run, signal.rate, revision.time, time, origin=signal.start_time)
            episodes = with_episode(episodes, episode)
        return self._with_episodes(episodes, revision, room)

    def _with_episodes(self, episodes: Episodes, revision: Revision, room: int) -> "History":
        """With the newest of them that fit."""
        fitting = round((1 - 2 * SAMPLES_SHARE) * room / EPISODE_BYTES)
        episodes = without_oldest(episodes, min(MAX_ENDED, fitting))
        changed = self.episodes_revision if episodes is self.episodes else revision.number
        return replace(self, episodes=episodes, episodes_revision=changed, unfinished=len(episodes))

    def _with_events_ended(self, revision: Revision) -> "History":
        end = self.recent.end if self.recent else 0
        return replace(self, episodes=all_ended(self.episodes, end), episodes_revision=revision.number)

    def _with_recent(self, recent: RecentSamples | None, room: int, **changes: Any) -> "History":
        """With those samples, and the strips cut from them, each within its share of `room`."""
        if not (recent and recent.blocks):
            return replace(self, recent=recent, **changes)
        assert self.run
        share = round(SAMPLES_SHARE * room)

        # Cut the unfinished strips anew. The older episodes, of which there may be hundreds, are spared that.
        finished = len(self.episodes) - self.unfinished
        newer, unfinished = with_strips(self.episodes[finished:], recent, self.run, share)
        episodes = self.episodes[:finished] + newer

        # Only when a strip has reached its full size are all weighed together, and the oldest dropped.
        one_has_finished = unfinished < self.unfinished
        if finished and one_has_finished:
            episodes, unfinished = with_strips(episodes, recent, self.run, share)

        recent = recent.newest(RECENT_SECONDS, share)
        return replace(self, recent=recent, episodes=episodes, unfinished=unfinished, **changes)

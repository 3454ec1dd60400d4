"""The events that a page lists, each with a strip of the samples around its start.

The recent samples last ten minutes, and an alarm should still show its ECG after that. So each event keeps
the blocks from 5 s before its start to 15 s after. Those later seconds have yet to come when it is raised:
its strip is *growing*, and is cut anew from the recent samples with each block, until it is complete. When
the strips take more than their room, the oldest events lose theirs.
"""

import secrets
from dataclasses import dataclass, field, replace
from datetime import datetime

from streamcoder.monitor import Event
from streamcoder.record.recent import BEAT_DELAY, RecentSamples

STRIP_BEFORE = 5  # seconds
STRIP_AFTER = 15


def new_id() -> str:
    return secrets.token_hex(6)


@dataclass(frozen=True)
class Episode:
    """An event, in the `run` of sample numbers that raised it."""

    event: Event
    run: str
    rate: float
    raised_at: float  # on the monotonic clock
    time: datetime | None = None  # of its start, by the stream's clock
    origin: datetime | None = None  # the time of sample 0, whose zone says how to show that
    strip: RecentSamples | None = None
    is_placed: bool = True  # among the stream's samples, which one from before its source opened is not
    id: str = field(default_factory=new_id)

    @property
    def identity(self) -> tuple[object, ...]:
        """What is the same when an event is raised and when it ends."""
        return self.run, self.event.kind, self.event.lead, self.event.index, self.event.start


Episodes = tuple[Episode, ...]  # oldest first


def with_episode(episodes: Episodes, new: Episode) -> Episodes:
    """An event that is reported again, with its end, takes its own place."""
    for index in reversed(range(len(episodes))):
        old = episodes[index]
        if old.identity == new.identity:
            return (*episodes[:index], replace(old, event=new.event), *episodes[index + 1 :])
    return (*episodes, new)


def without_oldest(episodes: Episodes, most_ended: int) -> Episodes:
    """With only the newest of those that have ended. One that is open always stays."""
    ended = [episode for episode in episodes if episode.event.end is not None]
    surplus = {episode.id for episode in ended[:-most_ended]}
    if not surplus:
        return episodes
    return tuple(episode for episode in episodes if episode.id not in surplus)


def all_ended(episodes: Episodes, end: int) -> Episodes:
    """Those that are open end at sample `end`."""
    ended = []
    for episode in episodes:
        event = episode.event
        if event.end is None:
            episode = replace(episode, event=replace(event, end=max(end, event.start)))
        ended.append(episode)
    return tuple(ended)


def with_strips(episodes: Episodes, recent: RecentSamples, run: str, room: int) -> tuple[Episodes, int]:
    """Cut the strips that are growing, and keep the newest that fit in `room` bytes.

    `recent` is of the present `run`. Also returns how many episodes back the oldest growing strip is.
    """
    before = recent.samples_in(STRIP_BEFORE)
    after = recent.samples_in(STRIP_AFTER)
    # An event that began before this had all its samples and beats before the newest block came.
    complete_before = recent.blocks[-1].block.start - after - recent.samples_in(BEAT_DELAY)

    newest_first: list[Episode] = []
    counted: set[tuple[str, int]] = set()
    growing = 0
    for back, episode in enumerate(reversed(episodes), 1):
        start = episode.event.start
        strip = episode.strip
        # Cutting anew must not lose a beginning that the recent samples have dropped meanwhile.
        can_grow = strip is None or (start >= complete_before and recent.start <= strip.start)
        if can_grow and episode.run == run and room > 0:
            strip = recent.between(start - before, start + after)
            growing = back
        # Events that start together share their blocks, so those count once.
        if strip and (episode.run, start) not in counted:
            counted.add((episode.run, start))
            room -= strip.size
        if room <= 0:
            strip = None
        if strip is not episode.strip:
            episode = replace(episode, strip=strip)
        newest_first.append(episode)
    return tuple(reversed(newest_first)), growing

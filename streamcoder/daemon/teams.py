"""How the monitors of many streams share the cores.

Each stream belongs to a *team*, which is one thread with the watchers of its streams. The thread decodes, and
collects the watchers' steps until it has nothing else to do. Then it has them all taken, and passes on what
was found. So a batch is a single step while the daemon is at ease, and grows as it gets busy.

The watchers of the first streams live in the daemon. In a large ward, threads would leave a fifth of the
cores' time unused while they hand the GIL to each other. So later streams join teams whose watchers live in a
helper process. If that ends, its team goes on in the daemon, with new monitors.
"""

import itertools
import logging
import weakref
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from streamcoder.block import Block
from streamcoder.daemon.findings import StreamFindings
from streamcoder.daemon.watchers import (
    HelpersAnswer,
    NewWatcher,
    Order,
    OrderBatch,
    StepOutcome,
    Watchers,
    bare,
    prepare_helper,
)
from streamcoder.guard import LoopGuard
from streamcoder.helper import CAN_START_HELPERS, Helper, HelperError
from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Delay, Observation, Silence, Step, Watched
from streamcoder.signal import Signal
from streamcoder.source import Closing
from streamcoder.stream.workers import Workers, worker_count

STREAMS_WITHOUT_HELPERS = 100  # for so few, a helper is not worth its memory
MOST_HELPERS = 4  # they can watch more streams than the daemon can code
LARGEST_BATCH = 32  # steps

_watcher_numbers = itertools.count()


class MonitorError(Exception):
    """What a monitor has raised, perhaps in another process, as the text of its traceback."""


class Errand(NamedTuple):
    """A step that waits for its team's next batch."""

    member: "TeamMember"
    step: Step
    behind: float  # the age in seconds of the stream's samples, if it is catching up


class Teams(Closing):
    """A team in the daemon for each of the `workers`, and as many with helpers, up to MOST_HELPERS."""

    def __init__(self, workers: int | None, guard: LoopGuard) -> None:
        count = worker_count(workers)
        self._in_daemon = [Team(guard, is_helped=False) for _ in range(count)]
        self._helped = [Team(guard, is_helped=CAN_START_HELPERS) for _ in range(min(count, MOST_HELPERS))]

    def for_another_stream(self) -> "Team":
        """The smallest team of the kind that is due."""
        teams = self._in_daemon
        if sum(len(team.members) for team in teams) >= STREAMS_WITHOUT_HELPERS:
            teams = self._helped
        return min(teams, key=lambda team: len(team.members))

    def close(self) -> None:
        for team in [*self._in_daemon, *self._helped]:
            team.close()


class Team(Closing):
    """Only the thread of its `workers` may call `add` and `flush`."""

    def __init__(self, guard: LoopGuard, is_helped: bool) -> None:
        # Whichever does the watching gives way to the coding: this thread, or its helper.
        self.workers = Workers(1, "monitor", yielding=not is_helped)
        self.guard = guard
        self.members = weakref.WeakSet[TeamMember]()
        self.unneeded: deque[int] = deque()  # the watchers of members that are no more; any thread adds
        self._is_helped = is_helped
        self._helper: Helper[OrderBatch, HelpersAnswer] | None = None  # it is started for the first batch
        self._watchers = Watchers()  # of a team that is not helped
        self._errands: list[Errand] = []

    def add(self, errand: Errand) -> None:
        self._errands.append(errand)
        if len(self._errands) >= LARGEST_BATCH:
            self.flush()
        elif len(self._errands) == 1:
            self.workers.start(self.flush)  # behind the streams that are waiting now

    def flush(self) -> None:
        errands = self._errands
        self._errands = []
        if not errands:
            return
        with self.guard.running("the monitoring"):
            for errand, outcome in zip(errands, self._outcomes_of(errands), strict=True):
                errand.member.pass_on(errand, outcome)

    def close(self) -> None:
        self.workers.start(self._dismiss_helper)
        self.workers.close()

    def _outcomes_of(self, errands: list[Errand]) -> list[StepOutcome]:
        if self._is_helped:
            try:
                return self._ask_helper(self._batch_of(errands))
            except HelperError as error:
                self._dismiss_helper()
                self.guard.report("a helper of the monitors", error)
        return self._watchers.take(self._batch_of(errands))

    def _batch_of(self, errands: list[Errand]) -> OrderBatch:
        orders = [errand.member.order_for(errand.step, self._is_helped) for errand in errands]
        unneeded = [self.unneeded.popleft() for _ in range(len(self.unneeded))]
        return OrderBatch(orders, unneeded)

    def _ask_helper(self, batch: OrderBatch) -> list[StepOutcome]:
        if self._helper is None:
            self._helper = Helper(prepare_helper)
        outcomes, logged = self._helper.ask(batch)
        for record in logged:
            logging.getLogger(record.name).handle(record)
        return outcomes

    def _dismiss_helper(self) -> None:
        self._is_helped = False
        if self._helper:
            self._helper.close()


class TeamMember:
    """Stands in for one stream's watcher, and hands what that observes to the stream's `findings`."""

    def __init__(self, team: Team, stream: str, thresholds: Thresholds, findings: StreamFindings) -> None:
        self.errors = 0
        self._team = team
        self._stream = stream
        self._first_thresholds = thresholds
        self._findings = findings
        self._number = next(_watcher_numbers)
        self._unanswered = 0  # steps
        self._announced: Signal | None = None  # the latest signal among the steps
        self._is_in_helper: bool | None = None  # whether its watcher is; None until that is made
        # How the watcher stands, by the steps that it has answered.
        self._settings: dict[type, Signal | Thresholds | Delay] = {}
        self._position = 0  # the sample up to which this run or an earlier one has watched
        self._latest: Observation | None = None
        team.members.add(self)
        weakref.finalize(self, team.unneeded.append, self._number)

    def take(self, step: Step, behind: float = 0.0) -> None:
        """What is found comes a little later, and at the latest with `settle`."""
        if isinstance(step, Silence) and self._is_stale:
            # It would find nothing. And a new watcher would raise `stale` again under the id of the one that
            # has just ended, which subscribers and webhooks drop as a repeat.
            return
        if isinstance(step, Block) and step.signal is not self._announced:
            self.take(step.signal, behind)
        if isinstance(step, Signal):
            self._announced = step
        self._unanswered += 1
        self._team.add(Errand(self, step, behind))

    def settle(self) -> None:
        """Have all steps so far taken, and what they find passed on."""
        if self._unanswered:
            self._team.flush()

    def report(self, error: Exception) -> None:
        self.errors += 1
        self._team.guard.report(f"{self._stream}: the monitor", error)

    # The team calls these two.

    def order_for(self, step: Step, in_helper: bool) -> Order:
        new = None
        if self._is_in_helper != in_helper:
            self._is_in_helper = in_helper
            new = self._new_watcher()
        if isinstance(step, Block):
            return Order(self._number, bare(step), new)
        return Order(self._number, step, new)

    def pass_on(self, errand: Errand, outcome: StepOutcome) -> None:
        self._unanswered -= 1
        step = errand.step
        if outcome.failure:
            self.report(MonitorError(outcome.failure))
        for fields in outcome.observations:
            signal = self._settings[Signal]  # a step that is a new one has only observations of the old
            assert isinstance(signal, Signal)
            if isinstance(step, Block):
                fields["block"] = step
            if not isinstance(step, Silence):  # a silence is found now, however old the samples are
                fields["behind"] = errand.behind
            self._add(Observation(signal=signal, **fields))
        if isinstance(step, Signal | Thresholds | Delay):
            self._settings[type(step)] = step
        if isinstance(step, Watched):
            self._position = step.sample

    @property
    def _is_stale(self) -> bool:
        """Whether `stale` is open, with no step under way that might end it."""
        if self._unanswered or self._latest is None:
            return False
        return any(event.kind == "stale" for event in self._latest.open_events)

    def _new_watcher(self) -> NewWatcher:
        """If one was lost with a helper, its open events end. The new one raises those that still hold."""
        steps: list[Step] = [*self._settings.values(), Watched(self._position)]
        if latest := self._latest:
            ended = [replace(event, end=latest.position) for event in latest.open_events]
            if ended:
                self._add(Observation(self._stream, latest.signal, latest.position, None, ended, last=True))
        return NewWatcher(self._stream, self._first_thresholds, steps)

    def _add(self, observation: Observation) -> None:
        self._latest = observation
        self._position = observation.position
        try:
            self._findings.add(observation)
        except Exception as error:  # which must not cost the rest of the batch its findings
            self.report(error)

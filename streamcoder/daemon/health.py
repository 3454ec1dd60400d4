"""What is wrong with the daemon, if anything."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.disk_space import DiskSpace
from streamcoder.daemon.supervisor import Supervisor
from streamcoder.guard import LoopGuard
from streamcoder.record.database import Database

SILENT_SECONDS = 30.0  # without a segment, before a stream counts as unhealthy


@dataclass
class Status:
    """The parts that belong to no stream, and how the last reload went."""

    guard: LoopGuard = field(default_factory=LoopGuard)
    database: Database | None = None
    alerts: Alerts | None = None
    disk_space: DiskSpace | None = None
    reload_error: str | None = None
    is_half_reloaded: bool = False


def problems_of(streams: Iterable[Supervisor], status: Status) -> list[str]:
    problems = []
    for stream in streams:
        silence = time.monotonic() - stream.pipeline.totals.last_sent
        if stream.state == "failed":
            problems.append(f"{stream.name}: the source has failed")
        elif stream.state != "ended" and silence > SILENT_SECONDS:
            problems.append(f"{stream.name}: nothing was sent for {SILENT_SECONDS:g} s")
        for consumer in stream.consumers:
            if problem := consumer.problem:
                problems.append(f"{stream.name}: {problem}")
    for part in (status.database, status.alerts, status.disk_space):
        if part and (problem := part.problem):
            problems.append(problem)
    # A file that was refused is no ill health: a restart on that account would fail on the same file.
    if status.is_half_reloaded:
        problems.append("the configuration was reloaded only in part")
    return problems + status.guard.problems

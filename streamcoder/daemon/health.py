"""What is wrong with the daemon, if anything."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.disk_space import DiskSpace
from streamcoder.daemon.served import ServedStream
from streamcoder.guard import LoopGuard
from streamcoder.record.database import Database
from streamcoder.stream.links.ends import Sender
from streamcoder.stream.links.feed import Feed
from streamcoder.stream.links.gateways import GatewayPort


@dataclass
class Status:
    """The parts that belong to no stream, and how the last reload went."""

    guard: LoopGuard = field(default_factory=LoopGuard)
    database: Database | None = None
    alerts: Alerts | None = None
    disk_space: DiskSpace | None = None
    sender: Sender | None = None  # if the daemon is a gateway
    port: GatewayPort | None = None  # if it is a hub
    feeds: list[Feed] = field(default_factory=list)
    reload_error: str | None = None
    is_half_reloaded: bool = False


def problems_of(streams: Iterable[ServedStream], status: Status) -> list[str]:
    problems = [f"{stream.name}: {problem}" for stream in streams for problem in stream.problems()]
    if sender := status.sender:
        if refusal := sender.refusal:
            problems.append(refusal)
        elif not sender.is_connected:
            problems.append(f"{sender.address} cannot be reached")
    for feed in status.feeds:
        problems += feed.problems
    for part in (status.database, status.alerts, status.disk_space):
        if part and (problem := part.problem):
            problems.append(problem)
    # A file that was refused is no ill health: a restart on that account would fail on the same file.
    if status.is_half_reloaded:
        problems.append("the configuration was reloaded only in part")
    return problems + status.guard.problems

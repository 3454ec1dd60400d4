"""What the monitor finds, on standard output."""

import contextlib
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from streamcoder.api.watching import Observation
from streamcoder.cli.terminal import say, show
from streamcoder.monitor import Event, Finding, Monitor, Sparsity
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.views.review import Review
from streamcoder.views.terminal import TerminalTable
from streamcoder.views.text import Tally, clock, describe
from streamcoder.views.web.server import WebServer
from streamcoder.views.web.state import PageState

REDRAW_SECONDS = 0.25


@contextlib.contextmanager
def on_page(
    address: str | None,
    observations: Iterable[Observation],
    review: Callable[[], Review | None] = lambda: None,
) -> Iterator[Iterable[Observation]]:
    """`observations`, shown on the live page as they pass, if one is asked for."""
    if address is None:
        yield observations
        return
    page = PageState()

    def shown(observation: Observation) -> Observation:
        monitor, block, findings, ended = observation
        page.add(monitor.stream, review())
        page.update(monitor.stream, block, findings, monitor.heart_rate)
        if ended:
            page.end(monitor.stream)
        return observation

    with WebServer(address, page) as server:
        say(f"the page is at {server.url}")
        yield map(shown, observations)


def print_json(observations: Iterable[Observation]) -> None:
    for observation in observations:
        if observation.findings:
            print("\n".join(json.dumps(finding.as_json()) for finding in observation.findings), flush=True)


def print_live(observations: Iterable[Observation]) -> None:
    """A table that is redrawn on a terminal. Elsewhere, a line for each segment and event."""
    if sys.stdout.isatty():
        _redraw(observations)
        return
    for monitor, _, findings, _ in observations:
        if ratios := [finding for finding in findings if isinstance(finding, Sparsity)]:
            rate = "?" if monitor.heart_rate is None else f"{monitor.heart_rate:.0f}"
            leads = "  ".join(f"{ratio.lead} {ratio.sr:.1f}" for ratio in ratios)
            show(f"{monitor.stream} {clock(ratios[0].start, monitor.signal.rate)} {rate} bpm  sr {leads}")
        _print_events(monitor, findings)


def print_review(observations: Iterable[Observation]) -> None:
    """A recording's events, but for those that others explain, and then its totals."""
    tally, waiting = Tally(), list[Event]()
    for monitor, _, findings, _ in observations:
        tally.add(findings)
        waiting += [finding for finding in findings if isinstance(finding, Event)]
        if waiting and not any(KINDS[event.kind].urgency != "technical" for event in monitor.events):
            ended = [event for event in waiting if event.end is not None]
            hidden = {replace(event, end=None) for event in set(ended) - set(most_specific(ended, 0))}
            _print_events(monitor, [event for event in waiting if replace(event, end=None) not in hidden])
            waiting.clear()
    show(f"in all: {tally}")


def _print_events(monitor: Monitor, findings: list[Finding]) -> None:
    for event in findings:
        if isinstance(event, Event):
            show(describe(event, monitor.signal))


def _redraw(observations: Iterable[Observation]) -> None:
    table, lines, drawn = TerminalTable(), 0, 0.0

    def draw() -> int:
        columns, rows = shutil.get_terminal_size()
        text = table.render(columns - 1).split("\n")[: rows - 1]
        print(f"\x1b[{lines}F\x1b[J" * bool(lines) + "\n".join(text), flush=True)
        return len(text)

    for monitor, _, findings, _ in observations:
        table.watch(monitor)
        table.update(findings)
        urgent = any(isinstance(finding, Event) for finding in findings)
        if urgent or time.monotonic() - drawn > REDRAW_SECONDS:
            lines, drawn = draw(), time.monotonic()
    draw()

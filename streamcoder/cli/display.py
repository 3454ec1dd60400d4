"""What the monitor finds, on standard output and on the page."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from streamcoder.cli.terminal import say, show
from streamcoder.monitor import Event, Sparsity
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.monitor.watcher import Observation
from streamcoder.record import Board, Record
from streamcoder.signal import Signal
from streamcoder.views.text import Tally, clock, describe, heart_rate_text

REDRAW_SECONDS = 0.25


@contextlib.contextmanager
def on_page(
    address: str | None,
    insecure: bool,
    observations: Iterable[Observation],
    own_record: Callable[[], Record | None] = lambda: None,
) -> Iterator[Iterable[Observation]]:
    """`observations`, shown on the live page as they pass, if one is asked for.

    If the stream has its `own_record`, the page scrolls back through that.
    """
    if address is None:
        yield observations
        return

    from streamcoder.views.web.access import check_plain
    from streamcoder.views.web.routes import Page
    from streamcoder.views.web.server import WebServer  # aiohttp is slow to import

    check_plain(address, insecure)

    def shown(observation: Observation) -> Observation:
        record = own_record()
        if record is None:
            board.follow(observation)
            return observation
        if board.get(record.name) is not record:
            board.add(record)
        board.update(record, observation)
        return observation

    with Board() as board, WebServer(address, Page(board)) as server:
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
    for observation in observations:
        if ratios := [finding for finding in observation.findings if isinstance(finding, Sparsity)]:
            when = clock(ratios[0].start, observation.signal.rate)
            rate = heart_rate_text(observation.heart_rate)
            leads = "  ".join(f"{ratio.lead} {ratio.sr:.1f}" for ratio in ratios)
            show(f"{observation.stream} {when} {rate} bpm  sr {leads}")
        _print_events(observation.events, observation.signal)


def print_review(observations: Iterable[Observation]) -> None:
    """A recording's events, but for those that others explain, and then its totals."""
    tally = Tally()
    waiting: list[Event] = []
    for observation in observations:
        tally.add(observation.findings)
        waiting += observation.events
        # While an arrhythmia lasts, it is not known which of the others it will turn out to explain.
        if waiting and all(KINDS[event.kind].urgency == "technical" for event in observation.open_events):
            _print_events(_unexplained(waiting), observation.signal)
            waiting.clear()
    show(f"in all: {tally}")


def _unexplained(events: list[Event]) -> list[Event]:
    """An event is listed twice, as it was raised and as it ended. One that is explained loses both."""
    ended = [event for event in events if event.end is not None]
    explained = set(ended) - set(most_specific(ended, 0))
    hidden = {replace(event, end=None) for event in explained}
    return [event for event in events if replace(event, end=None) not in hidden]


def _print_events(events: list[Event], signal: Signal) -> None:
    for event in events:
        show(describe(event, signal))


def _redraw(observations: Iterable[Observation]) -> None:
    from rich.live import Live

    from streamcoder.views.terminal import TerminalTable

    table = TerminalTable()
    drawn_at = 0.0
    with Live(table, auto_refresh=False, redirect_stderr=sys.stderr.isatty()) as live:
        for observation in observations:
            table.update(observation)
            if observation.events or time.monotonic() - drawn_at > REDRAW_SECONDS:
                live.refresh()
                drawn_at = time.monotonic()

"""A one-page HTML report of a recording: its trends, and a strip for each event."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import MISSING, Block
from streamcoder.monitor.findings import KINDS, Beat, Event, Finding, Sparsity, most_specific, urgency_rank
from streamcoder.signal import Signal
from streamcoder.views import charts
from streamcoder.views.charts import STRIP_SECONDS, html_text
from streamcoder.views.text import Tally, clock, reasons, title

TREND_POINTS = 1000
STRIPS_OF_A_KIND = 50
STRIP_LEADS = 3
LEAD_IN_SECONDS = 3
MEMORY_SECONDS = 60  # an event is raised, and a strip's beats are known, well within this time
LONGEST_INTERVAL = 6  # seconds between two beats that still count towards the rate

STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; color: #1c2430; max-width: 1000px; margin: auto; padding: 2em }
h1 { font-size: 1.5em; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin: 1.5em 0 .3em }
figure { margin: 1em 0; break-inside: avoid }
footer { color: #52606d; margin-top: 2em }
svg { display: block }
text { font-size: 12px; fill: #465063 }
.line { fill: none; stroke: #14213d; stroke-linejoin: round; stroke-linecap: round }
.plot { fill: #f3f5f8 }
.fine { stroke: #fbe6e6; stroke-width: .5 }
.coarse { fill: none; stroke: #f0bcbc }
.band { fill: currentColor; opacity: .25 }
.critical { color: #c1121f }
.warning { color: #7b2cbf }
.technical { color: #b36b00 }
"""


class Trend:
    """Means over at most TREND_POINTS equal stretches of time, which double as the recording grows."""

    def __init__(self, rows: int, step: int) -> None:
        self.step = step
        self._totals = np.zeros((rows, 2, TREND_POINTS))  # sums and counts

    def add(self, row: int, offset: int, value: float) -> None:
        self._reach(offset)
        self._totals[row, :, offset // self.step] += value, 1

    def means(self, length: int) -> Floats:
        self._reach(length - 1)
        sums, counts = self._totals[:, :, : -(-length // self.step)].swapaxes(0, 1)
        return sums / np.where(counts, counts, np.nan)

    def _reach(self, offset: int) -> None:
        while offset >= self.step * TREND_POINTS:
            halved = self._totals[:, :, ::2] + self._totals[:, :, 1::2]
            self._totals = np.concatenate([halved, np.zeros_like(halved)], axis=2)
            self.step *= 2


@dataclass
class _Listing:
    event: Event
    samples: Block | None = None
    beats: tuple[Beat, ...] = ()


class Report:
    """Call `add` with each block and the findings that it gave, then `html`. Its memory is bounded."""

    def __init__(self, signal: Signal, name: str) -> None:
        self._signal = signal
        self._name = name
        self._span = range(0)
        self._trend = Trend(len(signal.leads) + 1, self._samples(2))  # the last row holds beat intervals
        self._blocks: deque[Block] = deque()
        self._beats: deque[Beat] = deque()
        self._tally = Tally()
        self._entries: dict[tuple[str, int | None, int], _Listing] = {}
        self._waiting: list[_Listing] = []

    def add(self, block: Block | None, findings: Iterable[Finding]) -> None:
        """Take the next block and its findings. Those of `Monitor.finish` come with None."""
        if block is not None and len(block) and block.end > self._span.stop:
            self._span = range(self._span.start if self._span else block.start, block.end)
            self._blocks.append(block)
        for finding in findings:
            self._tally.add([finding])
            if isinstance(finding, Sparsity):
                self._trend.add(finding.index, finding.start - self._span.start, finding.sr)
            elif isinstance(finding, Beat):
                self._add_beat(finding)
            else:
                self._add_event(finding)
        self._forget_before(self._span.stop - self._samples(MEMORY_SECONDS))

    def html(self) -> str:
        """The page, which holds no script and loads nothing."""
        for entry in self._waiting:
            self._keep_strip(entry)
        shown = set(most_specific((entry.event for entry in self._entries.values()), self._span.stop))
        entries = [entry for entry in self._entries.values() if entry.event in shown]
        entries.sort(key=lambda entry: (urgency_rank(entry.event.kind), entry.event.start))
        return "\n".join(
            [
                '<!doctype html><html lang="en"><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width">',
                f"<title>{html_text(self._name)}</title><style>{STYLE}</style>{charts.GRID}",
                f"<h1>{html_text(self._name)}</h1><p>{self._summary()}</p>",
                "<h2>Trends</h2>",
                *self._trends([entry.event for entry in entries]),
                f"<h2>Events</h2><p>{self._event_totals()}</p>",
                *map(self._figure, entries),
                "<footer>A large square is 0.2 s by 0.5 mV unless marked. ",
                "• is a normal beat, S a supraventricular, V a ventricular and Q a paced one.",
                "Made by streamcoder, which is not a medical device.</footer></html>",
            ]
        )

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._signal.rate)

    def _add_beat(self, beat: Beat) -> None:
        if self._beats and 0 < (interval := beat.sample - self._beats[-1].sample) < self._samples(
            LONGEST_INTERVAL
        ):
            self._trend.add(-1, beat.sample - self._span.start, interval)
        self._beats.append(beat)

    def _add_event(self, event: Event) -> None:
        key = (event.kind, event.index, event.start)
        if key in self._entries:
            self._entries[key].event = event
        elif event.end is None and self._tally.counts[event.kind] <= STRIPS_OF_A_KIND:
            self._entries[key] = _Listing(event)
            self._waiting.append(self._entries[key])

    def _strip_start(self, event: Event) -> int:
        return max(event.start - self._samples(LEAD_IN_SECONDS), self._span.start)

    def _forget_before(self, sample: int) -> None:
        for entry in [entry for entry in self._waiting if self._strip_start(entry.event) < sample]:
            self._keep_strip(entry)
            self._waiting.remove(entry)
        while self._blocks and self._blocks[0].end < sample:
            self._blocks.popleft()
        while self._beats and self._beats[0].sample < sample:
            self._beats.popleft()

    def _keep_strip(self, entry: _Listing) -> None:
        start = self._strip_start(entry.event)
        end = start + self._samples(STRIP_SECONDS)
        counts = np.full((end - start, len(self._signal.leads)), MISSING, np.int32)
        for block in self._blocks:
            if len(part := block.between(start, end)):
                counts[part.start - start : part.end - start] = part.counts
        entry.samples = Block(self._signal, start, counts)
        entry.beats = tuple(beat for beat in self._beats if start <= beat.sample < end)

    def _summary(self) -> str:
        signal, names = self._signal, html_text(", ".join(self._signal.names))
        return (
            f"{clock(len(self._span), signal.rate)} of {names} at {signal.rate:g} Hz: "
            f"{self._tally.counts['beats']:,} beats, {self._tally.counts['ectopic']:,} of them ectopic."
        )

    def _trends(self, events: list[Event]) -> Iterable[str]:
        *sparsities, intervals = self._trend.means(len(self._span))
        rate = self._signal.rate
        of_stream = [event for event in events if event.index is None]
        yield charts.trend("Beats a minute", 60 * rate / intervals, self._span, rate, of_stream)
        for lead, (name, values) in enumerate(zip(self._signal.labels, sparsities, strict=True)):
            of_lead = [event for event in events if event.index == lead]
            yield charts.trend(f"Local sr of {name}", values, self._span, rate, of_lead)

    def _event_totals(self) -> str:
        totals = {kind: count for kind in KINDS if (count := self._tally.counts[kind])}
        counted = [f'{count:,} <b class="{KINDS[kind].urgency}">{kind}</b>' for kind, count in totals.items()]
        text = ", ".join(counted) or "None"
        if max(totals.values(), default=0) > STRIPS_OF_A_KIND:
            return f"{text}. The first {STRIPS_OF_A_KIND} of each kind are shown."
        return f"{text}." + " The most urgent kinds come first." * (len(totals) > 1)

    def _figure(self, entry: _Listing) -> str:
        event, rate, urgency = entry.event, self._signal.rate, KINDS[entry.event.kind].urgency
        assert entry.samples is not None
        leads = sorted(range(len(self._signal.leads)), key=lambda lead: lead != event.index)[:STRIP_LEADS]
        lasting = "to the end" if event.end is None else f"for {(event.end - event.start) / rate:.1f} s"
        return (
            f'<figure><figcaption><b class="{urgency}">{html_text(title(event, self._signal))}</b> from '
            f"{clock(event.start, rate)} {lasting}: {html_text(reasons(event))}</figcaption>"
            f"{charts.strip(entry.samples, sorted(leads), entry.beats, event)}</figure>"
        )

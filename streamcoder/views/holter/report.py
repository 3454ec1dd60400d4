"""The Holter report: one page of HTML, without a script."""

from collections.abc import Iterator
from urllib.parse import urlencode

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.block import MISSING, Block
from streamcoder.monitor.findings import KINDS, Event
from streamcoder.record import RecordingRecord
from streamcoder.views.clock import local_time, time_text
from streamcoder.views.holter import charts
from streamcoder.views.holter.charts import STRIP_SECONDS
from streamcoder.views.holter.examples import Example, examples
from streamcoder.views.holter.figures import RATE_INTERVALS, HolterFigures
from streamcoder.views.holter.markup import CAUTION, html_text, number, page, percent, remarked, table
from streamcoder.views.holter.rows import PERIOD_HEADINGS, period_cells
from streamcoder.views.holter.summary import ECTOPY, summarise
from streamcoder.views.text import duration

TREND_POINTS = 340
STRIP_LEADS = 2
TWELVE_LEADS = (("i", "avr", "v1", "v4"), ("ii", "avl", "v2", "v5"), ("iii", "avf", "v3", "v6"), ("ii",))
_LABEL_NAMES = {"N": "Normal", "S": "Supraventricular", "V": "Ventricular", "Q": "Paced"}
MOSTLY = 0.8
_WIDE_BEATS = (
    '<p class="doubt">Nearly all beats are labelled ventricular. The monitor cannot tell a lasting '
    "ventricular rhythm from a patient whose usual beats are wide, as in bundle branch block. If they are, "
    "the ventricular counts and the tachycardia below are wrong.</p>"
)
_METHOD = (
    "A large square is 0.2 s by 0.5 mV unless marked, and the pulse is 1 mV. The least and greatest heart "
    f"rate are over {RATE_INTERVALS} intervals. Rates, pauses and variability leave out unusable time and "
    "ventricular fibrillation."
)


class Report:
    """One that is `served` beside the page links into that. Any other loads nothing."""

    def __init__(self, study: RecordingRecord, served: bool = False) -> None:
        self._study, self._served, self._signal = study, served, study.signal
        self._figures = HolterFigures(study)
        self.summary = summarise(study.name, self._figures)
        self._examples = examples(self._figures)
        self._over_days = self.summary["seconds"] > 86400  # or the time of day is enough

    def html(self) -> str:
        body = [
            f"<p>{self._about()}</p>",
            _WIDE_BEATS * (self.summary["beats"]["V"] > MOSTLY * self.summary["beats"]["total"]),
            '<div class="cards">',
            *(self._card(*card) for card in self._cards()),
            "</div><h2>Trends</h2>",
            *self._trends(),
            "<h2>By the hour</h2>",
            self._hours(),
            "<h2>Strips</h2>",
            *self._strips(),
            f"<footer>{_METHOD} {CAUTION}</footer>",
        ]
        return page(self._study.name, body, self._served)

    def _about(self) -> str:
        study, signal, summary = self._study, self._signal, self.summary
        began = local_time(signal, study.start)
        zone = f" (UTC{began.isoformat()[-6:]})" if began and began.tzinfo else ""
        when = f"from {time_text(signal, study.start, True)}{zone}" if began else "without clock time"
        usable = percent(summary["usable_seconds"], summary["seconds"])
        leads = f"{html_text(', '.join(signal.labels))} at {signal.rate:g} Hz"
        return f"{duration(summary['seconds'])} {when}, {usable} usable. {leads}."

    def _cards(self) -> Iterator[tuple[str, list[tuple[str, str, str]]]]:
        """Each one's heading and rows. A row has the topic of its strip, its name and its value."""
        summary = self.summary
        rate, beats, hrv, pause = (summary[key] for key in ("heart_rate", "beats", "hrv", "longest_pause"))
        yield "Heart rate", [
            ("min", "Least", number(rate["min"], " bpm") + self._at(rate["min_sample"])),
            ("mean", "Mean", number(rate["mean"], " bpm")),
            ("max", "Greatest", number(rate["max"], " bpm") + self._at(rate["max_sample"])),
            ("longest", "Longest pause (RR)", number(pause["seconds"], " s", 2) + self._at(pause["sample"])),
            ("", "SDNN, RMSSD", f"{number(hrv['sdnn'], ' ms')}, {number(hrv['rmssd'], ' ms')}"),
        ]  # fmt: skip
        labelled = [
            ("", f"{name} ({label})", remarked(beats[label], percent(beats[label], beats["total"])))
            for label, name in _LABEL_NAMES.items()
        ]
        yield "Beats", [("", "All", f"{beats['total']:,}"), *labelled]
        for label, word in ECTOPY.items():
            own, run = summary[word], summary[word]["longest_run"]
            longest = f"{run['beats']:,} beats, {run['heart_rate']:.0f} bpm" if run["beats"] else "–"
            counts = [
                (f"{label}-{key}", key.capitalize(), f"{own[key]:,}")
                for key in ("singles", "couplets", "runs")
            ]
            yield (
                f"{word.capitalize()} ectopy",
                [*counts, (f"{label}-runs", "Longest run", longest + self._at(run["sample"]))],
            )
        rhythm: list[tuple[str, str, str]] = []
        technical: list[tuple[str, str, str]] = []
        for kind, (title, urgency, _) in KINDS.items():
            if count := (own := summary["events"][kind])["count"]:
                row = kind, f'<b class="{urgency}">{title}</b>', remarked(count, duration(own["seconds"]))
                (technical if urgency == "technical" else rhythm).append(row)
        yield "Rhythm events", [*rhythm, ("af", "AF burden", number(summary["af_burden"], "%", 1))]
        yield "Signal", [*technical, ("", "Usable time", duration(summary["usable_seconds"]))]

    def _card(self, heading: str, rows: list[tuple[str, str, str]]) -> str:
        topics = {example.topic for example in self._examples}
        named = (
            (f'<a href="#{topic}">{name}</a>' if topic in topics else name, value)
            for topic, name, value in rows
        )
        return f"<section><h2>{heading}</h2>{table([], named)}</section>"

    def _at(self, sample: int | None) -> str:
        return "" if sample is None else f" <small>at {self._time(sample)}</small>"

    def _time(self, sample: int, shortened: bool = False) -> str:
        text = time_text(self._signal, sample, self._over_days)[: -3 if shortened else None]
        if not self._served:
            return text
        place = urlencode(
            {"stream": self._study.name, "at": round(sample / self._signal.rate, 3)}, errors="replace"
        )
        return f'<a href="./#{html_text(place)}">{text}</a>'

    def _trends(self) -> Iterator[str]:
        figures, signal, span = self._figures, self._signal, range(self._study.start, self._study.end)
        count = min(max(round(len(span) / signal.rate / 3), 1), TREND_POINTS)
        yield "<h3>Heart rate in bpm, with its range</h3>"
        yield charts.trend(signal, span, _binned(figures.rate_samples, figures.rates, span, count), 130)
        if by_kind := {kind: spans.ranges for kind, spans in figures.episodes.items() if spans.ranges}:
            yield "<h3>Events</h3>" + charts.episodes(signal, span, by_kind)
        for label, word in ECTOPY.items():
            if len(own := figures.samples[figures.labels == label]):
                minutes = max(len(span) / signal.rate / 60, 1)
                counts = np.histogram(own, min(round(minutes), TREND_POINTS // 2), (span.start, span.stop))[0]
                yield f"<h3>{word.capitalize()} beats a minute</h3>"
                yield charts.trend(
                    signal, span, np.outer([0, 1, 1], counts * len(counts) / minutes), 46, bars=True
                )
        if trend := self._study.trend(span.start, span.stop, max(len(span) // (3 * count), 1)):
            starts, ratios = np.array([(one.start, one.sr) for one in trend]).T
            ratios = ratios.clip(max=2 * np.median(ratios))  # a flat line's would squash the rest
            yield "<h3>Local sr, mean of the leads</h3>"
            yield charts.trend(signal, span, _binned(starts, ratios, span, count), 46)

    def _hours(self) -> str:
        clocked = self._signal.start_time is not None
        rows = ([self._time(hour["start"], clocked), *period_cells(hour)] for hour in self.summary["hours"])
        return table(
            ["From", *PERIOD_HEADINGS], [*rows, ["All", *period_cells(self.summary)]], "wide totalled"
        )

    def _strips(self) -> Iterator[str]:
        """Examples that show the same seconds share a strip."""
        groups: list[list[Example]] = []
        for example in self._examples:
            near = (group for group in groups if abs(group[0].start - example.start) <= self._signal.rate)
            if group := next(near, None):
                group.append(example)
            else:
                groups.append([example])
        linked: set[str] = set()
        for group in groups:
            event = next((example.event for example in group if example.event), None)
            rows = self._rows(event, is_typical=any(one.topic in ("mean", "start") for one in group))
            captions = []
            for example in group:
                anchor = f' id="{example.topic}"' * (example.topic not in linked)
                tone = KINDS[example.event.kind].urgency if example.event else ""
                captions.append(
                    f'<b{anchor} class="{tone}">{html_text(example.caption)}</b>{self._at(example.at)}'
                )
                linked.add(example.topic)
            block = self._samples(group[0].start)
            picture = charts.strip(block, rows, self._study.beats(block.start, block.end), event)
            yield f"<figure><figcaption>{'<br/>'.join(captions)}</figcaption>{picture}</figure>"

    def _rows(self, event: Event | None, is_typical: bool) -> list[list[int]]:
        """The leads of each row of a strip."""
        names, own = [name.casefold() for name in self._signal.names], event.index if event else None
        if is_typical and all(name in names for row in TWELVE_LEADS for name in row):
            return [list(map(names.index, row)) for row in TWELVE_LEADS]
        preferred = sorted(range(len(names)), key=lambda lead: (lead != own, names[lead] not in ("ii", "v1")))
        return [[lead] for lead in sorted(preferred[:STRIP_LEADS])]

    def _samples(self, start: int) -> Block:
        counts = np.full(
            (round(STRIP_SECONDS * self._signal.rate), len(self._signal.leads)), MISSING, np.int32
        )
        for block in self._study.blocks(start, start + len(counts)):
            counts[block.start - start : block.end - start] = block.counts
        return Block(self._signal, start, counts)


def _binned(samples: Floats | Ints, values: Floats, span: range, count: int) -> Floats:
    """The least, mean and greatest of the `values` at `samples`, in each of `count` parts of `span`."""
    edges = np.searchsorted(samples, np.linspace(span.start, span.stop, count + 1)[1:-1])
    parts = np.split(values, edges)
    return np.transpose(
        [(part.min(), part.mean(), part.max()) if len(part) else (np.nan,) * 3 for part in parts]
    )

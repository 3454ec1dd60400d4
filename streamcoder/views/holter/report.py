"""The Holter report: one page of HTML, without a script.

This module gathers the page's texts and drawings, and templates/report.html lays them out.
"""

from itertools import groupby
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import urlencode

import numpy as np

from streamcoder.monitor.findings import KINDS
from streamcoder.record import RecordingRecord
from streamcoder.views.clock import DAY_SECONDS, local_time, time_text
from streamcoder.views.holter import charts
from streamcoder.views.holter.cards import cards
from streamcoder.views.holter.drawing import Drawing
from streamcoder.views.holter.examples import Example, around, examples, grouped
from streamcoder.views.holter.figures import RATE_INTERVALS, HolterFigures
from streamcoder.views.holter.notes import MOST_NOTES, chosen_notes
from streamcoder.views.holter.rendering import render_page
from streamcoder.views.holter.rows import PERIOD_HEADINGS, period_cells
from streamcoder.views.holter.strips import STRIP_SECONDS, TWELVE_LEAD_SECONDS, Shading, lead_rows, strip
from streamcoder.views.holter.summary import ECTOPY, summarise
from streamcoder.views.holter.wording import percent
from streamcoder.views.text import duration
from streamcoder.views.twelve_leads import twelve_rows

TREND_POINTS = 340  # at most, across a chart
SHORTEST_BIN = 3  # seconds that one point of a trend stands for
RATE_CHART_HEIGHT = 130
SMALL_CHART_HEIGHT = 46
LISTED_STRETCHES = 10  # of unusable time
CAUSES = {"gap": "samples are missing", "no_signal": "no signal", "noise": "noise"}  # of that
MOSTLY = 0.8  # the share of ventricular beats above which the report doubts their labels


class ReportTime(NamedTuple):
    """A time as it is shown, and the address of that place on the page, if the report is served."""

    text: str
    link: str | None


class StripCaption(NamedTuple):
    """One line above a strip."""

    text: str
    sample: int
    urgency: str  # of its event, or empty
    anchor: str | None  # the topic, if the cards' links to that lead here
    rhythm: str = ""  # at a note


class Report:
    """The report of a record. One that is `served` beside the page links into it. Any other loads nothing."""

    def __init__(self, record: RecordingRecord, served: bool = False) -> None:
        self._record = record
        self._served = served
        self._signal = record.signal
        self._figures = HolterFigures(record)
        self.summary = summarise(record.name, self._figures)
        self._examples = examples(self._figures)
        self._shows_days = self.summary["seconds"] > DAY_SECONDS  # or else the time of day is enough

    def html(self) -> str:
        """Return the whole page."""
        beats = self.summary["beats"]
        return render_page(
            "report.html",
            self._record.name,
            self._served,
            about=self._about(),
            warnings=self.summary["warnings"],
            mostly_ventricular=beats["V"] > MOSTLY * beats["total"],
            cards=cards(self.summary),
            topics={example.topic for example in self._examples},
            trends=self._trends(),
            period_headings=PERIOD_HEADINGS,
            hours=self._hours(),
            total=period_cells(self.summary),
            unusable=self._unusable(),
            unusable_count=len(self._figures.unusable.ranges),
            unusable_time=duration(self._figures.unusable.length / self._signal.rate),
            twelve_leads=self._twelve_leads(),
            notes=self._notes(),
            note_count=len(self._record.notes()),
            most_notes=MOST_NOTES,
            strips=self._strips(),
            rate_intervals=RATE_INTERVALS,
            time_of=self._time_of,
        )

    def _about(self) -> str:
        """Say how long the recording is, when it began, how much is usable, and its leads and quality."""
        signal = self._signal
        began = local_time(signal, self._record.start)
        when = "without clock time"
        if began:
            when = f"from {time_text(signal, self._record.start, with_day=True)}"
            if began.tzinfo:
                when += f" (UTC{began.isoformat()[-6:]})"
        seconds = self.summary["seconds"]
        usable = percent(self.summary["usable_seconds"], seconds)
        leads = ", ".join(signal.labels)
        about = f"{duration(seconds)} {when}, {usable} usable. {leads} at {signal.rate:g} Hz."
        if quality := self.summary["quality"]:
            about += f" Coded as {quality}."
        if signal.stay:
            about += f" Stay {signal.stay}."
        return about

    def _time_of(self, sample: int | None, with_seconds: bool = True) -> ReportTime | None:
        """Write the time of a sample. A figure that has no sample has no time."""
        if sample is None:
            return None
        text = time_text(self._signal, sample, self._shows_days)
        if not with_seconds:
            text = text.rpartition(":")[0]
        if not self._served:
            return ReportTime(text, None)
        place = {"stream": self._record.name, "at": round(sample / self._signal.rate, 3)}
        if self._record.stay:
            place["stay"] = self._record.stay
        return ReportTime(text, "./#" + urlencode(place, errors="replace"))

    def _trends(self) -> dict[str, Drawing]:
        """Return the charts by their headings. Only that of the heart rate is there even if it is empty."""
        figures = self._figures
        signal = self._signal
        span = range(self._record.start, self._record.end)
        count = min(max(round(len(span) / signal.rate / SHORTEST_BIN), 1), TREND_POINTS)

        believed = figures.believed_rates(span.start, span.stop)
        rates = charts.binned(figures.rate_samples[believed], figures.rates[believed], span, count)
        drawings = {"Heart rate in bpm, with its range": charts.trend(signal, span, rates, RATE_CHART_HEIGHT)}

        by_kind = {kind: spans.ranges for kind, spans in figures.episodes.items() if spans.ranges}
        if figures.unusable.ranges:
            by_kind["unusable"] = figures.unusable.ranges
        if by_kind:
            drawings["Events"] = charts.episodes(signal, span, by_kind)

        minutes = max(len(span) / signal.rate / 60, 1)
        bar_count = min(round(minutes), TREND_POINTS // 2)
        for label, word in ECTOPY.items():
            ectopic = figures.samples[figures.labels == label]
            if len(ectopic):
                beats, _ = np.histogram(ectopic, bar_count, (span.start, span.stop))
                bars = np.outer([0, 1, 1], beats * bar_count / minutes)  # each rises from 0
                heading = f"{word.capitalize()} beats a minute"
                drawings[heading] = charts.trend(signal, span, bars, SMALL_CHART_HEIGHT, bars=True)

        # Three values for each point give it a range.
        trend = self._record.trend(span.start, span.stop, max(len(span) // (3 * count), 1))
        if trend:
            starts, ratios = np.array([(one.start, one.sr) for one in trend]).T
            ratios = ratios.clip(max=2 * np.median(ratios))  # a flat line's would squash the rest
            bins = charts.binned(starts, ratios, span, count)
            drawings["Local sr, mean of the leads"] = charts.trend(signal, span, bins, SMALL_CHART_HEIGHT)
        return drawings

    def _hours(self) -> list[tuple[ReportTime | None, list[str]]]:
        """Return the start and the cells of each hour. Clock times are given to the minute."""
        with_seconds = self._signal.start_time is None
        hours = self.summary["hours"]
        return [(self._time_of(hour["start"], with_seconds), period_cells(hour)) for hour in hours]

    def _unusable(self) -> list[tuple[ReportTime | None, list[str]]]:
        """Return the start, the length and the cause of the longest stretches that were not judged."""
        figures = self._figures
        longest = sorted(figures.unusable.ranges, key=lambda span: span[1] - span[0], reverse=True)
        rows: list[tuple[ReportTime | None, list[str]]] = []
        for start, end in sorted(longest[:LISTED_STRETCHES]):
            causes = [words for kind, words in CAUSES.items() if figures.episodes[kind].within(start, end)]
            cause = "; ".join(causes) or "no beats could be told"
            rows.append((self._time_of(start), [duration((end - start) / self._signal.rate), cause]))
        return rows

    def _twelve_leads(self) -> Drawing | None:
        """Draw ten seconds of the usual rhythm, if the record has all twelve leads."""
        figures = self._figures
        rows = twelve_rows(self._signal)
        if rows is None:
            return None
        start = figures.start
        for example in self._examples:
            if example.topic == "mean":
                centred = example.at - figures.samples_in(TWELVE_LEAD_SECONDS / 2)
                start = figures.clamped(centred, TWELVE_LEAD_SECONDS)
        end = min(start + figures.samples_in(TWELVE_LEAD_SECONDS), figures.end)
        block = self._record.whole_block(start, max(end, start + len(rows[0])))
        return strip(block, rows, self._record.beats(start, end), [])

    def _notes(self) -> list[tuple[list[StripCaption], Drawing]]:
        """Return each note's strip. Notes of one moment share theirs."""
        figures = self._figures
        strips: list[tuple[list[StripCaption], Drawing]] = []
        for sample, alike in groupby(chosen_notes(self._record.notes(), figures), attrgetter("sample")):
            notes = list(alike)
            group = [around(figures, "note", note.text, sample, sample) for note in notes]
            captions = [StripCaption(note.text, sample, "", None, note.rhythm) for note in notes]
            strips.append((captions, self._draw_strip(group)))
        return strips

    def _strips(self) -> list[tuple[list[StripCaption], Drawing]]:
        """Return each strip with its captions. The first caption of a topic is the one that is linked to."""
        strips: list[tuple[list[StripCaption], Drawing]] = []
        linked: set[str] = set()
        for group in grouped(self._examples, self._figures):
            captions: list[StripCaption] = []
            for example in group:
                anchor = None
                if example.topic not in linked:
                    anchor = example.topic
                    linked.add(anchor)
                captions.append(StripCaption(example.caption, example.at, _urgency_of(example), anchor))
            strips.append((captions, self._draw_strip(group)))
        return strips

    def _draw_strip(self, group: list[Example]) -> Drawing:
        start = group[0].start
        end = start + self._figures.samples_in(STRIP_SECONDS)
        lead = next((example.lead for example in group if example.lead is not None), None)
        shadings = [Shading(one.first, one.last, one.caption, _urgency_of(one)) for one in group]
        block = self._record.whole_block(start, end)
        return strip(block, lead_rows(self._signal, lead), self._record.beats(start, end), shadings)


def _urgency_of(example: Example) -> str:
    if example.topic in KINDS:
        return KINDS[example.topic].urgency
    return ""

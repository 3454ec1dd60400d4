"""A recording's figures as a JSON object, and many of those as rows of a spreadsheet."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamcoder.formats.text.sink import csv_text
from streamcoder.monitor.findings import LABELS
from streamcoder.views.clock import local_time
from streamcoder.views.holter.figures import EctopicRun, HolterFigures
from streamcoder.views.text import duration

Json = dict[str, Any]

ECTOPY = {"V": "ventricular", "S": "supraventricular"}


def summarise(name: str, figures: HolterFigures) -> Json:
    signal, start, end = figures.signal, figures.start, figures.end
    whole, pause, began = _period(figures, start, end), figures.longest_pause(), signal.time_of(start)
    sdnn, rmssd, nn = figures.variability()
    return {
        "type": "summary",
        "name": name,
        "rate": signal.rate,
        "leads": signal.names,
        "start_time": began and began.isoformat(),
        **whole,
        "af_burden": _rounded(100 * whole["af_seconds"] / whole["usable_seconds"])
        if whole["usable_seconds"]
        else None,
        **{word: _ectopy(figures.runs(label), signal.rate) for label, word in ECTOPY.items()},
        "longest_pause": {
            "seconds": pause and _rounded((pause[1] - pause[0]) / signal.rate, 2),
            "sample": pause and pause[0],
        },
        "hrv": {"sdnn": _rounded(sdnn), "rmssd": _rounded(rmssd), "intervals": nn},
        "events": {
            kind: {"count": len(spans.ranges), "seconds": _rounded(spans.length / signal.rate)}
            for kind, spans in figures.episodes.items()
        },
        "hours": [_period(figures, *hour) for hour in pairwise([*_hour_starts(figures), end])],
    }


def as_csv(summaries: Sequence[Json]) -> str:
    """A row for each, without the hours. A nested key such as `beats.V` is one column."""
    rows = [dict(_cells(summary)) for summary in summaries]
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    return "".join(
        f"{','.join(line)}\n" for line in [columns, *([row.get(key, "") for key in columns] for row in rows)]
    )


def as_line(summary: Json) -> str:
    beats, mean = summary["beats"], summary["heart_rate"]["mean"]
    events = ", ".join(f"{own['count']} {kind}" for kind, own in summary["events"].items() if own["count"])
    return (
        f"{summary['name']}: {duration(summary['seconds'])}, {beats['total']:,} beats"
        f"{f' at {mean:.0f} bpm' if mean else ''}, "
        f"{beats['V']:,} V, {beats['S']:,} S; events: {events or 'none'}"
    )


def _cells(values: Json, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif key not in ("type", "hours"):
            value = " ".join(value) if key == "leads" else value
            yield (
                prefix + key,
                csv_text(value) if isinstance(value, str) else "" if value is None else str(value),
            )


def _period(figures: HolterFigures, start: int, end: int) -> Json:
    rate, labels = figures.signal.rate, figures.labels[slice(*np.searchsorted(figures.samples, [start, end]))]
    own = slice(*np.searchsorted(figures.rate_samples, [start, end]))
    rates, places = figures.rates[own], figures.rate_samples[own]
    heart_rate: Json = {"mean": _rounded(figures.mean_rate(start, end))}
    for word, pick in {"min": np.argmin, "max": np.argmax}.items():
        heart_rate[word] = _rounded(rates[pick(rates)]) if len(rates) else None
        heart_rate[f"{word}_sample"] = int(places[pick(rates)]) if len(rates) else None
    return {
        "start": start,
        "seconds": _rounded((end - start) / rate),
        "usable_seconds": _rounded((end - start - figures.unusable.within(start, end)) / rate),
        "beats": {"total": len(labels), **{label: int((labels == label).sum()) for label in LABELS}},
        "heart_rate": heart_rate,
        "af_seconds": _rounded((figures.episodes["af"] - figures.unusable).within(start, end) / rate),
    }


def _ectopy(runs: list[EctopicRun], rate: float) -> Json:
    long = [run for run in runs if run.beats > 2]
    longest = max(long, key=lambda run: (run.beats, run.first - run.last), default=None)
    return {
        "singles": sum(run.beats == 1 for run in runs),
        "couplets": sum(run.beats == 2 for run in runs),
        "runs": len(long),
        "longest_run": {
            "beats": longest and longest.beats,
            "heart_rate": longest
            and _rounded(60 * rate * (longest.beats - 1) / (longest.last - longest.first)),
            "sample": longest and longest.first,
        },
    }


def _hour_starts(figures: HolterFigures) -> Iterator[int]:
    """By the clock, if there is one. Hours that are all gap are taken as one."""
    signal, sample = figures.signal, figures.start

    def seconds_into_hour(at: int) -> float:
        time = local_time(signal, at)
        return 60 * time.minute + time.second + time.microsecond / 1e6 if time else at / signal.rate % 3600

    while sample < figures.end:
        yield sample
        gap_end = next(
            (last for first, last in figures.episodes["gap"].ranges if first <= sample < last), sample
        )
        # From a second in, lest rounding or drift leave this hour's start just before the stroke.
        inside = sample + (round(signal.rate) if sample > figures.start else 0)
        sample = max(inside + round((3600 - seconds_into_hour(inside)) * signal.rate), sample + 1)
        if gap_end > sample:
            sample = (
                figures.end
                if gap_end >= figures.end
                else max(gap_end - round(seconds_into_hour(gap_end) * signal.rate), sample)
            )


def _rounded(value: Any, decimals: int = 1) -> float | None:
    return None if value is None else round(float(value), decimals)

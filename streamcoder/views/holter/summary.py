"""A recording's figures as a JSON object, and many of those as rows of a spreadsheet."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from streamcoder.formats.text.sink import csv_text
from streamcoder.monitor.findings import LABELS
from streamcoder.record.runs import EctopicRun
from streamcoder.signal import Signal
from streamcoder.views.clock import local_time
from streamcoder.views.holter.figures import SHORTEST_RUN, HolterFigures, indices_between
from streamcoder.views.text import duration

Json = dict[str, Any]

ECTOPY = {"V": "ventricular", "S": "supraventricular"}  # the summary's key for each ectopic label
HOUR_SECONDS = 3600


def summarise(name: str, figures: HolterFigures) -> Json:
    """Return the summary that docs/review.md describes. A figure that does not exist is None."""
    signal = figures.signal
    began = signal.time_of(figures.start)
    start_time = None
    if began:
        start_time = began.isoformat()

    whole = _period(figures, figures.start, figures.end)
    af_burden = None
    if whole["usable_seconds"]:
        af_burden = _rounded(100 * whole["af_seconds"] / whole["usable_seconds"])

    sdnn, rmssd, nn_count = figures.variability()
    hours = pairwise([*_hour_starts(figures), figures.end])
    return {
        "type": "summary",
        "name": name,
        "stay": signal.stay,
        "rate": signal.rate,
        "leads": signal.names,
        "start_time": start_time,
        **whole,
        "af_burden": af_burden,
        **{word: _ectopy(figures.runs(label), signal.rate) for label, word in ECTOPY.items()},
        "longest_pause": _longest_pause(figures),
        "hrv": {"sdnn": _rounded(sdnn), "rmssd": _rounded(rmssd), "intervals": nn_count},
        "events": {
            kind: {"count": len(spans.ranges), "seconds": _rounded(spans.length / signal.rate)}
            for kind, spans in figures.episodes.items()
        },
        "quality": figures.provenance.quality or None,
        "warnings": list(figures.provenance.warnings),
        "hours": [_period(figures, start, end) for start, end in hours],
    }


def as_csv(summaries: Sequence[Json]) -> str:
    """Write a row for each summary, without the hours. A nested key such as `beats.V` is one column."""
    rows = [dict(_cells(summary)) for summary in summaries]
    # The fullest row sets the order of the columns. That of a failed recording has only a name and an error.
    fullest_first = sorted(rows, key=len, reverse=True)
    columns = list(dict.fromkeys(key for row in fullest_first for key in row))
    lines = [columns]
    for row in rows:
        lines.append([row.get(key, "") for key in columns])
    return "".join(",".join(line) + "\n" for line in lines)


def as_line(summary: Json) -> str:
    """Write the main figures as one line for the terminal."""
    beats = summary["beats"]
    line = f"{summary['name']}: {duration(summary['seconds'])}, {beats['total']:,} beats"
    mean = summary["heart_rate"]["mean"]
    if mean:
        line += f" at {mean:.0f} bpm"
    events = ", ".join(f"{one['count']} {kind}" for kind, one in summary["events"].items() if one["count"])
    return f"{line}, {beats['V']:,} V, {beats['S']:,} S; events: {events or 'none'}"


def _cells(values: Json, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Flatten nested `values` into the name and the text of each column."""
    for key, value in values.items():
        column = prefix + key
        if isinstance(value, dict):
            yield from _cells(value, f"{column}.")
        elif key in ("type", "hours"):
            continue
        elif key == "leads":
            yield column, csv_text(" ".join(value))
        elif key == "warnings":
            yield column, csv_text("; ".join(value))
        elif isinstance(value, str):
            yield column, csv_text(value)
        elif value is None:
            yield column, ""
        else:
            yield column, str(value)


def _period(figures: HolterFigures, start: int, end: int) -> Json:
    """Return the figures that both an hour and the whole recording have."""
    rate = figures.signal.rate
    labels = figures.labels[indices_between(figures.samples, start, end)]
    beats = {"total": len(labels)}
    for label in LABELS:
        beats[label] = int((labels == label).sum())
    usable_af = figures.episodes["af"] - figures.unusable
    return {
        "start": start,
        "seconds": _rounded((end - start) / rate),
        "usable_seconds": _rounded((end - start - figures.unusable.within(start, end)) / rate),
        "beats": beats,
        "heart_rate": _heart_rate(figures, start, end),
        "af_seconds": _rounded(usable_af.within(start, end) / rate),
    }


def _heart_rate(figures: HolterFigures, start: int, end: int) -> Json:
    heart_rate: Json = {"mean": _rounded(figures.mean_rate(start, end))}
    for key, stretch in zip(("min", "max"), figures.extreme_rates(start, end), strict=True):
        heart_rate[key] = stretch and _rounded(stretch.rate)
        heart_rate[f"{key}_sample"] = stretch and stretch.middle
    return heart_rate


def _longest_pause(figures: HolterFigures) -> Json:
    pause = figures.longest_pause()
    if pause is None:
        return {"seconds": None, "sample": None}
    start, end = pause
    return {"seconds": _rounded((end - start) / figures.signal.rate, 2), "sample": start}


def _ectopy(runs: list[EctopicRun], rate: float) -> Json:
    long_runs = [run for run in runs if run.beats >= SHORTEST_RUN]
    longest: Json = {"beats": None, "heart_rate": None, "sample": None}
    if long_runs:
        worst = max(long_runs, key=lambda run: run.severity)
        longest.update(beats=worst.beats, heart_rate=_rounded(worst.heart_rate(rate)), sample=worst.first)
    return {
        "singles": sum(run.beats == 1 for run in runs),
        "couplets": sum(run.beats == 2 for run in runs),
        "runs": len(long_runs),
        "longest_run": longest,
    }


def _hour_starts(figures: HolterFigures) -> Iterator[int]:
    """Yield the first sample of each hour, by the clock if there is one. Hours of gap are taken as one."""
    signal = figures.signal
    sample = figures.start
    while sample < figures.end:
        yield sample
        # Look from a second in, since rounding or drift may leave this hour's start just before the stroke.
        inside = sample
        if sample > figures.start:
            inside += round(signal.rate)
        seconds_left = HOUR_SECONDS - _seconds_into_hour(signal, inside)
        next_hour = max(inside + round(seconds_left * signal.rate), sample + 1)

        gap_end = _end_of_gap(figures, sample)
        if gap_end <= next_hour:
            sample = next_hour
        elif gap_end >= figures.end:
            return
        else:  # go on with the hour in which the gap ends
            sample = max(gap_end - round(_seconds_into_hour(signal, gap_end) * signal.rate), next_hour)


def _end_of_gap(figures: HolterFigures, sample: int) -> int:
    """Return the end of the gap that holds `sample`, or `sample` itself if it is in none."""
    for start, end in figures.episodes["gap"].ranges:
        if start <= sample < end:
            return end
    return sample


def _seconds_into_hour(signal: Signal, sample: int) -> float:
    time = local_time(signal, sample)
    if time is None:
        return sample / signal.rate % HOUR_SECONDS
    return 60 * time.minute + time.second + time.microsecond / 1e6


def _rounded(value: Any, decimals: int = 1) -> float | None:
    """Round a number of NumPy's or Python's to a plain float. None stays None."""
    if value is None:
        return None
    return round(float(value), decimals)

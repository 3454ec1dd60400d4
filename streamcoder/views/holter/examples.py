"""Which strips the report shows.

The order is: the longest critical events, the least, mean and greatest heart rate, the longest interval,
ectopic runs, couplets and single beats, and then the longest of the other events.
"""

from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.figures import SHORTEST_RUN, HolterFigures
from streamcoder.views.holter.strips import STRIP_SECONDS
from streamcoder.views.holter.summary import ECTOPY
from streamcoder.views.text import duration

STRIPS_OF_A_KIND = {"critical": 3, "warning": 2, "technical": 1}  # of each kind of event, by its urgency
STRIPS_OF_RUNS = 2  # of each label
LEAD_IN_SECONDS = 2  # before something that is too long to show whole
MARGIN_SECONDS = 0.25  # on each side of something that is shown whole


class Example(NamedTuple):
    """A strip from sample `start` that shows what is `at` a sample. The first of a `topic` is linked to."""

    topic: str
    caption: str
    at: int
    start: int
    event: Event | None = None


def examples(figures: HolterFigures) -> list[Example]:
    """Choose the examples. Each strip lies within the recording, as far as that is long enough."""
    critical: list[Example] = []
    less_urgent: list[Example] = []
    for example in _of_events(figures):
        if KINDS[example.topic].urgency == "critical":
            critical.append(example)
        else:
            less_urgent.append(example)
    chosen = [*critical, *_of_rates(figures), *_of_pause(figures), *_of_ectopy(figures), *less_urgent]
    if not len(figures.rates):  # so that a recording without beats still shows its trace
        chosen.append(Example("start", "The recording's start", figures.start, figures.start))

    latest_start = figures.end - round(STRIP_SECONDS * figures.signal.rate)
    return [one._replace(start=max(min(one.start, latest_start), figures.start)) for one in chosen]


def grouped(chosen: list[Example], rate: float) -> list[list[Example]]:
    """Group the examples that start within a second of each other, so that they can share a strip."""
    groups: list[list[Example]] = []
    for example in chosen:
        for group in groups:
            if abs(group[0].start - example.start) <= rate:
                group.append(example)
                break
        else:
            groups.append([example])
    return groups


def _around(
    figures: HolterFigures, topic: str, caption: str, first: int, last: int, event: Event | None = None
) -> Example:
    """Centre the samples from `first` to `last` in a strip, or show their start if they do not fit."""
    rate = figures.signal.rate
    lead_in = (STRIP_SECONDS * rate - (last - first)) / 2
    if lead_in <= MARGIN_SECONDS * rate:
        lead_in = LEAD_IN_SECONDS * rate
    return Example(topic, caption, first, first - round(lead_in), event)


def _bpm(rate: float) -> str:
    """Round to a decimal first, as the summary does, so that a caption agrees with its card."""
    return f"{round(rate, 1):.0f} bpm"


def _of_rates(figures: HolterFigures) -> Iterator[Example]:
    rates = figures.rates
    mean = figures.mean_rate(figures.start, figures.end)
    if not len(rates) or not mean:
        return
    picks = [
        ("min", "Least heart rate", int(rates.argmin())),
        ("mean", "At the mean heart rate", figures.steadiest_near(mean)),
        ("max", "Greatest heart rate", int(rates.argmax())),
    ]
    for topic, words, index in picks:
        sample = int(figures.rate_samples[index])
        yield _around(figures, topic, f"{words}, {_bpm(rates[index])}", sample, sample)


def _of_pause(figures: HolterFigures) -> Iterator[Example]:
    """Show the longest interval, and its end too if one strip cannot hold it."""
    pause = figures.longest_pause()
    if pause is None:
        return
    start, end = pause
    seconds = (end - start) / figures.signal.rate
    yield _around(figures, "longest", f"Longest RR interval, {seconds:.2f} s", start, end)
    if seconds >= STRIP_SECONDS - 2 * MARGIN_SECONDS:
        yield _around(figures, "longest", "The end of the longest RR interval", end, end)


def _of_ectopy(figures: HolterFigures) -> Iterator[Example]:
    """Show each label's longest runs, and its middle couplet and single beat, in usable time if possible."""
    for label, word in ECTOPY.items():
        name = word.capitalize()
        runs = figures.runs(label)
        long_runs = [run for run in runs if run.beats >= SHORTEST_RUN]
        long_runs.sort(key=lambda run: run.severity, reverse=True)
        for run in long_runs[:STRIPS_OF_RUNS]:
            caption = f"{name} run, {run.beats} beats at {_bpm(run.heart_rate(figures.signal.rate))}"
            yield _around(figures, f"{label}-runs", caption, run.first, run.last)

        for beats, topic, noun in [(2, "couplets", "couplet"), (1, "singles", "beat")]:
            found = [run for run in runs if run.beats == beats]
            usable = [run for run in found if not figures.unusable.holds(run.first)]
            candidates = usable or found
            if candidates:
                middle = candidates[len(candidates) // 2]
                yield _around(figures, f"{label}-{topic}", f"{name} {noun}", middle.first, middle.last)


def _of_events(figures: HolterFigures) -> Iterator[Example]:
    """Show the longest episodes of each kind. The kind is their topic."""
    for kind, (title, urgency, _) in KINDS.items():
        longest = sorted(figures.episodes[kind].ranges, key=lambda span: span[1] - span[0], reverse=True)
        for start, end in longest[: STRIPS_OF_A_KIND[urgency]]:
            # An episode may join events of several leads. The one that began it speaks for it.
            event = next(one for one in figures.events if one.kind == kind and one.start == start)
            caption = title
            if event.index is not None:
                caption += f" on {figures.signal.labels[event.index]}"
            if end > start:
                caption += f" for {duration((end - start) / figures.signal.rate)}"
            for cause in event.evidence.values():
                if isinstance(cause, str):
                    caption += f" ({cause})"
            yield _around(figures, kind, caption, start, end, event)

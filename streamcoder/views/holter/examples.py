"""Which strips the report shows.

The order is: the longest critical events, the least, mean and greatest heart rate, the longest interval,
ectopic runs, couplets and single beats, the longest of the other events, and the longest unusable time.

A caption speaks of the samples from its example's `first` to its `last`, which the strip shades.
"""

from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS
from streamcoder.record.runs import EctopicRun
from streamcoder.views.holter.figures import SHORTEST_RUN, HolterFigures, indices_between
from streamcoder.views.holter.strips import STRIP_SECONDS
from streamcoder.views.holter.summary import ECTOPY
from streamcoder.views.text import duration

STRIPS_OF_A_KIND = {"critical": 3, "warning": 2, "technical": 1}  # of each kind of event, by its urgency
STRIPS_OF_RUNS = 2  # of each label
LEAD_IN_SECONDS = 2  # before something that is too long to show whole
MARGIN_SECONDS = 0.25  # on each side of something that is shown whole
MOST_NAMED_LEADS = 3
MOST_CANDIDATES = 200  # among which a couplet or a single beat is chosen


class Example(NamedTuple):
    """A strip from sample `start`. The first of a `topic` is linked to."""

    topic: str
    caption: str
    first: int
    last: int
    start: int
    at: int  # the sample whose time the caption gives
    lead: int | None = None  # that the strip must show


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
    chosen += _of_unusable_time(figures)
    if not len(figures.rates):  # so that a recording without beats still shows its trace
        chosen.append(around(figures, "start", "The recording's start", figures.start, figures.start))
    return chosen


def grouped(chosen: list[Example], figures: HolterFigures) -> list[list[Example]]:
    """Group the examples that can share the strip of their group's first."""
    groups: list[list[Example]] = []
    for example in chosen:
        for group in groups:
            if _fits_in(group, example, figures):
                group.append(example)
                break
        else:
            groups.append([example])
    return groups


def _fits_in(group: list[Example], example: Example, figures: HolterFigures) -> bool:
    """It does if that strip is nearly its own, and shows as much of it."""
    start = group[0].start
    length = figures.samples_in(STRIP_SECONDS)
    is_near = abs(start - example.start) <= figures.samples_in(1)
    shows_first = start <= max(example.first, example.start)
    shows_last = example.last < start + length or example.last >= example.start + length
    leads = {one.lead for one in [*group, example]} - {None}
    return is_near and shows_first and shows_last and len(leads) <= 1


def around(figures: HolterFigures, topic: str, caption: str, first: int, last: int) -> Example:
    """Centre the samples from `first` to `last` in a strip, or show their start if they do not fit."""
    lead_in = (figures.samples_in(STRIP_SECONDS) - (last - first)) // 2
    if lead_in <= figures.samples_in(MARGIN_SECONDS):
        lead_in = figures.samples_in(LEAD_IN_SECONDS)
    return Example(topic, caption, first, last, figures.clamped(first - lead_in, STRIP_SECONDS), at=first)


def _bpm(rate: float) -> str:
    """Round to a decimal first, as the summary does, so that a caption agrees with its card."""
    return f"{round(rate, 1):.0f} bpm"


def _of_rates(figures: HolterFigures) -> Iterator[Example]:
    mean = figures.mean_rate(figures.start, figures.end)
    if not len(figures.rates) or not mean:
        return
    slowest, fastest = figures.extreme_rates(figures.start, figures.end)
    picks = [
        ("min", "Least heart rate", slowest),
        ("mean", "At the mean heart rate", figures.steadiest_near(mean)),
        ("max", "Greatest heart rate", fastest),
    ]
    for topic, words, stretch in picks:
        if stretch:
            middle = around(figures, topic, f"{words}, {_bpm(stretch.rate)}", stretch.middle, stretch.middle)
            yield middle._replace(first=stretch.first, last=stretch.last)


def _of_pause(figures: HolterFigures) -> Iterator[Example]:
    """Show the longest interval, and its end too if one strip cannot hold it."""
    pause = figures.longest_pause()
    if pause is None:
        return
    start, end = pause
    seconds = (end - start) / figures.signal.rate
    yield around(figures, "longest", f"Longest RR interval, {seconds:.2f} s", start, end)
    if seconds >= STRIP_SECONDS - 2 * MARGIN_SECONDS:
        yield around(figures, "longest", "The end of the longest RR interval", end, end)._replace(first=start)


def _of_ectopy(figures: HolterFigures) -> Iterator[Example]:
    """Show each label's longest runs, a couplet and a single beat."""
    for label, word in ECTOPY.items():
        name = word.capitalize()
        runs = figures.runs(label)
        long_runs = [run for run in runs if run.beats >= SHORTEST_RUN]
        long_runs.sort(key=lambda run: run.severity, reverse=True)
        for run in long_runs[:STRIPS_OF_RUNS]:
            caption = f"{name} run, {run.beats} beats at {_bpm(run.heart_rate(figures.signal.rate))}"
            yield around(figures, f"{label}-runs", caption, run.first, run.last)

        for beats, topic, noun in [(2, "couplets", "couplet"), (1, "singles", "beat")]:
            found = [run for run in runs if run.beats == beats]
            if found:
                run = _plainest(found, figures)
                yield around(figures, f"{label}-{topic}", f"{name} {noun}", run.first, run.last)


def _plainest(runs: list[EctopicRun], figures: HolterFigures) -> EctopicRun:
    """Choose one whose strip is clean, and has the fewest other ectopic beats to be taken for it."""
    reach = figures.samples_in(STRIP_SECONDS / 2)
    troubles = figures.unusable | figures.episodes["noise"] | figures.episodes["no_signal"]
    middle = runs[len(runs) // 2].first

    def faults(run: EctopicRun) -> tuple[bool, bool, int, int]:
        start = run.first - reach
        end = run.last + reach
        labels = figures.labels[indices_between(figures.samples, start, end)].tolist()
        ectopic = labels.count("V") + labels.count("S")
        is_unusable = bool(figures.unusable.holds(run.first))
        return is_unusable, bool(troubles.within(start, end)), ectopic, abs(run.first - middle)

    some = runs[:: len(runs) // MOST_CANDIDATES + 1]
    return min(some, key=faults)


def _of_events(figures: HolterFigures) -> Iterator[Example]:
    """Show the longest events of each kind, which is their topic. Those of the very same time are one."""
    for kind, (_, urgency, _) in KINDS.items():
        by_time: dict[tuple[int, int], list[Event]] = {}
        for event in figures.events:
            if event.kind == kind:
                end = figures.end if event.end is None else event.end
                by_time.setdefault((event.start, end), []).append(event)
        longest = sorted(by_time, key=lambda span: span[1] - span[0], reverse=True)
        for start, end in longest[: STRIPS_OF_A_KIND[urgency]]:
            events = by_time[start, end]
            example = around(figures, kind, _event_caption(events, end - start, figures), start, end)
            yield example._replace(lead=events[0].index)


def _event_caption(events: list[Event], length: int, figures: HolterFigures) -> str:
    signal = figures.signal
    caption = KINDS[events[0].kind].title
    leads = [signal.labels[event.index] for event in events if event.index is not None]
    if len(leads) > MOST_NAMED_LEADS:
        caption += f" on {len(leads)} leads"
    elif leads:
        caption += f" on {', '.join(leads)}"
    if length:
        caption += f" for {duration(length / signal.rate)}"
    for cause in events[0].evidence.values():
        if isinstance(cause, str):
            caption += f" ({cause})"
    return caption


def _of_unusable_time(figures: HolterFigures) -> Iterator[Example]:
    if figures.unusable.ranges:
        start, end = max(figures.unusable.ranges, key=lambda span: span[1] - span[0])
        caption = f"Not judged for {duration((end - start) / figures.signal.rate)}"
        yield around(figures, "unusable", caption, start, end)

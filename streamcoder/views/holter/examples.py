"""Which strips the report shows."""

from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.charts import STRIP_SECONDS
from streamcoder.views.holter.figures import HolterFigures
from streamcoder.views.holter.summary import ECTOPY
from streamcoder.views.text import duration

STRIPS_OF_A_KIND = {"critical": 3, "warning": 2, "technical": 1}  # the longest
LEAD_IN_SECONDS = 2


class Example(NamedTuple):
    """A strip from sample `start` that shows what is `at` a sample. The first of a `topic` is linked to."""

    topic: str
    caption: str
    at: int
    start: int
    event: Event | None = None


def examples(figures: HolterFigures) -> list[Example]:
    """Critical events first. A strip lies within the recording, as far as that is long enough."""
    events = list(_of_events(figures))
    critical = [one for one in events if one.event and KINDS[one.event.kind].urgency == "critical"]
    chosen = [*critical, *_of_rates(figures), *_of_ectopy(figures), *events[len(critical) :]]
    if not len(figures.rates):
        chosen.append(Example("start", "The recording's start", figures.start, figures.start))
    latest = figures.end - round(STRIP_SECONDS * figures.signal.rate)
    return [one._replace(start=max(min(one.start, latest), figures.start)) for one in chosen]


def _around(
    figures: HolterFigures, topic: str, caption: str, first: int, last: int, event: Event | None = None
) -> Example:
    """With the samples from `first` to `last` in the middle, or else with their start."""
    rate = figures.signal.rate
    lead_in = (STRIP_SECONDS * rate - (last - first)) / 2
    return Example(
        topic, caption, first, first - round(lead_in if lead_in > rate / 4 else LEAD_IN_SECONDS * rate), event
    )


def _of_rates(figures: HolterFigures) -> Iterator[Example]:
    rates, mean = figures.rates, figures.mean_rate(figures.start, figures.end)
    if len(rates) and mean:
        picks = {"min": int(rates.argmin()), "mean": figures.steadiest_near(mean), "max": int(rates.argmax())}
        words = {"min": "Least heart rate", "mean": "At the mean heart rate", "max": "Greatest heart rate"}
        for topic, pick in picks.items():
            at = int(figures.rate_samples[pick])
            yield _around(figures, topic, f"{words[topic]}, {round(rates[pick], 1):.0f} bpm", at, at)
    if pause := figures.longest_pause():
        seconds = (pause[1] - pause[0]) / figures.signal.rate
        yield _around(figures, "longest", f"Longest RR interval, {seconds:.2f} s", *pause)
        if seconds >= STRIP_SECONDS - 0.5:
            yield _around(figures, "longest", "The end of the longest RR interval", pause[1], pause[1])


def _of_ectopy(figures: HolterFigures) -> Iterator[Example]:
    for label, word in ECTOPY.items():
        runs = figures.runs(label)
        long = sorted(
            (run for run in runs if run.beats > 2), key=lambda run: (-run.beats, run.last - run.first)
        )
        for run in long[:2]:
            bpm = 60 * figures.signal.rate * (run.beats - 1) / (run.last - run.first)
            yield _around(
                figures,
                f"{label}-runs",
                f"{word.capitalize()} run, {run.beats} beats at {round(bpm, 1):.0f} bpm",
                *run[1:],
            )
        for beats, topic, what in [(2, "couplets", "couplet"), (1, "singles", "beat")]:
            own = [run for run in runs if run.beats == beats]
            if own := [run for run in own if not figures.unusable.holds(run.first)] or own:
                yield _around(
                    figures, f"{label}-{topic}", f"{word.capitalize()} {what}", *own[len(own) // 2][1:]
                )


def _of_events(figures: HolterFigures) -> Iterator[Example]:
    for kind, (title, urgency, _) in KINDS.items():
        longest = sorted(figures.episodes[kind].ranges, key=lambda span: span[0] - span[1])
        for start, end in longest[: STRIPS_OF_A_KIND[urgency]]:
            event = next(one for one in figures.events if (one.kind, one.start) == (kind, start))
            where = "" if event.index is None else f" on {figures.signal.labels[event.index]}"
            lasting = f" for {duration((end - start) / figures.signal.rate)}" * (end > start)
            cause = "".join(f" ({value})" for value in event.evidence.values() if isinstance(value, str))
            yield _around(figures, kind, f"{title}{where}{lasting}{cause}", start, end, event)

"""The small tables of figures at the top of the report."""

from typing import NamedTuple

from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.summary import ECTOPY, Json
from streamcoder.views.holter.wording import UNKNOWN, number, percent
from streamcoder.views.text import duration

_LABEL_NAMES = {"N": "Normal", "S": "Supraventricular", "V": "Ventricular", "Q": "Paced"}


class CardRow(NamedTuple):
    """One figure, with its name."""

    name: str
    value: str
    topic: str = ""  # the name links to the first strip of this topic, if there is one
    sample: int | None = None  # where in the recording the value was found
    remark: str = ""  # follows the value in brackets
    urgency: str = ""  # of a kind of event, which gives the name its colour


def cards(summary: Json) -> dict[str, list[CardRow]]:
    """Return each card's rows by its heading, in the order in which they are shown."""
    found = {"Heart rate": _heart_rate_rows(summary), "Beats": _beat_rows(summary["beats"])}
    for label, word in ECTOPY.items():
        found[f"{word.capitalize()} ectopy"] = _ectopy_rows(label, summary[word])

    events = _event_rows(summary["events"])
    rhythm = [row for row in events if row.urgency != "technical"]
    technical = [row for row in events if row.urgency == "technical"]
    found["Rhythm events"] = [*rhythm, CardRow("AF burden", number(summary["af_burden"], "%", 1), "af")]
    found["Signal"] = [*technical, CardRow("Usable time", duration(summary["usable_seconds"]), "unusable")]
    return found


def _heart_rate_rows(summary: Json) -> list[CardRow]:
    rate = summary["heart_rate"]
    pause = summary["longest_pause"]
    hrv = summary["hrv"]
    return [
        CardRow("Least", number(rate["min"], " bpm"), "min", rate["min_sample"]),
        CardRow("Mean", number(rate["mean"], " bpm"), "mean"),
        CardRow("Greatest", number(rate["max"], " bpm"), "max", rate["max_sample"]),
        CardRow("Longest pause (RR)", number(pause["seconds"], " s", 2), "longest", pause["sample"]),
        CardRow("SDNN, RMSSD", f"{number(hrv['sdnn'], ' ms')}, {number(hrv['rmssd'], ' ms')}"),
    ]


def _beat_rows(beats: Json) -> list[CardRow]:
    rows = [CardRow("All", f"{beats['total']:,}")]
    for label, name in _LABEL_NAMES.items():
        share = percent(beats[label], beats["total"])
        rows.append(CardRow(f"{name} ({label})", f"{beats[label]:,}", remark=share))
    return rows


def _ectopy_rows(label: str, ectopy: Json) -> list[CardRow]:
    rows: list[CardRow] = []
    for key in ("singles", "couplets", "runs"):
        rows.append(CardRow(key.capitalize(), f"{ectopy[key]:,}", f"{label}-{key}"))
    run = ectopy["longest_run"]
    longest = UNKNOWN
    if run["beats"]:
        longest = f"{run['beats']:,} beats, {run['heart_rate']:.0f} bpm"
    rows.append(CardRow("Longest run", longest, f"{label}-runs", run["sample"]))
    return rows


def _event_rows(events: Json) -> list[CardRow]:
    """Return a row for each kind of event that occurred, with its count and its total time."""
    rows: list[CardRow] = []
    for kind, (title, urgency, _) in KINDS.items():
        count = events[kind]["count"]
        if count:
            total_time = duration(events[kind]["seconds"])
            rows.append(CardRow(title, f"{count:,}", kind, remark=total_time, urgency=urgency))
    return rows

"""Figures as rows of a table: of a recording's hours, and of a folder's recordings."""

from collections.abc import Sequence

from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.rendering import render_page
from streamcoder.views.holter.summary import Json
from streamcoder.views.holter.wording import UNKNOWN, number, percent
from streamcoder.views.text import duration

PERIOD_HEADINGS = ["Length", "Usable", "Beats", "Min bpm", "Mean bpm", "Max bpm", "V", "S", "Paced", "AF"]
_RECORDING_HEADINGS = [*PERIOD_HEADINGS, "V runs", "Longest RR", "SDNN", "Critical events"]


def table_of(name: str, summaries: Sequence[Json]) -> str:
    """Return an HTML page with the title `name`, and a row for each recording."""
    rows = [(summary["name"], _recording_cells(summary)) for summary in summaries]
    return render_page("recordings.html", name, served=False, headings=_RECORDING_HEADINGS, rows=rows)


def period_cells(period: Json) -> list[str]:
    """Return the texts under PERIOD_HEADINGS, for an hour or for a whole recording."""
    beats = period["beats"]
    usable = period["usable_seconds"]
    return [
        duration(period["seconds"]),
        percent(usable, period["seconds"]),
        f"{beats['total']:,}",
        *(number(period["heart_rate"][key]) for key in ("min", "mean", "max")),
        *(f"{beats[label]:,}" for label in "VSQ"),
        percent(period["af_seconds"], usable),
    ]


def _recording_cells(summary: Json) -> list[str]:
    """Return a recording's texts. One that could not be read has the reason in the last column."""
    if "error" in summary:
        blanks = [UNKNOWN] * (len(_RECORDING_HEADINGS) - 1)
        return [*blanks, summary["error"]]
    critical = [
        f"{episodes['count']} {kind}"
        for kind, episodes in summary["events"].items()
        if episodes["count"] and KINDS[kind].urgency == "critical"
    ]
    return [
        *period_cells(summary),
        str(summary["ventricular"]["runs"]),
        number(summary["longest_pause"]["seconds"], " s", 2),
        number(summary["hrv"]["sdnn"], " ms"),
        ", ".join(critical),
    ]

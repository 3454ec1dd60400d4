"""Figures as rows of a table: of a recording's hours, and of a folder's recordings."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.rendering import render_page
from streamcoder.views.holter.summary import Json
from streamcoder.views.holter.wording import number, percent
from streamcoder.views.text import duration

PERIOD_HEADINGS = ["Length", "Usable", "Beats", "Min bpm", "Mean bpm", "Max bpm", "V", "S", "Paced", "AF"]
_RECORDING_HEADINGS = [*PERIOD_HEADINGS, "V runs", "Longest RR", "SDNN", "Critical events"]


class RecordingRow(NamedTuple):
    name: str
    link: str | None  # to its report
    cells: list[str]  # none if it could not be read
    remarks: list[str]  # the reason for that, or else the warnings of its reader


def table_of(name: str, summaries: Sequence[Json], reports: Mapping[str, Path]) -> str:
    """Return an HTML page with the title `name` and a row for each recording, which links to its report."""
    rows: list[RecordingRow] = []
    for summary in summaries:
        recording = summary["name"]
        if "error" in summary:
            rows.append(RecordingRow(recording, None, [], [f"Could not be read: {summary['error']}"]))
            continue
        link = None
        if recording in reports:
            link = "./" + quote(os.fsencode(reports[recording].as_posix()))
        rows.append(RecordingRow(recording, link, _recording_cells(summary), summary["warnings"]))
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

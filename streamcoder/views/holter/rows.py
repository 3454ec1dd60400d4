"""Figures as rows of a table: of a recording's hours, and of a folder's recordings."""

from collections.abc import Sequence

from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.markup import CAUTION, html_text, number, page, percent, table
from streamcoder.views.holter.summary import Json
from streamcoder.views.text import duration

PERIOD_HEADINGS = ["Length", "Usable", "Beats", "Min bpm", "Mean bpm", "Max bpm", "V", "S", "Paced", "AF"]


def table_of(name: str, summaries: Sequence[Json]) -> str:
    """A page with a row for each recording."""
    headings = ["Recording", *PERIOD_HEADINGS, "V runs", "Longest RR", "SDNN", "Critical events"]
    rows = []
    for summary in summaries:
        if "error" in summary:
            cells = [*["–"] * (len(headings) - 2), html_text(summary["error"])]
        else:
            critical = (
                f"{own['count']} {kind}"
                for kind, own in summary["events"].items()
                if own["count"] and KINDS[kind].urgency == "critical"
            )
            cells = [*period_cells(summary), str(summary["ventricular"]["runs"])]
            cells += [
                number(summary["longest_pause"]["seconds"], " s", 2),
                number(summary["hrv"]["sdnn"], " ms"),
                ", ".join(critical),
            ]
        rows.append([html_text(summary["name"]), *cells])
    return page(name, [table(headings, rows, "wide many"), f"<footer>{CAUTION}</footer>"], served=False)


def period_cells(period: Json) -> list[str]:
    beats, usable = period["beats"], period["usable_seconds"]
    return [
        duration(period["seconds"]),
        percent(usable, period["seconds"]),
        f"{beats['total']:,}",
        *(number(period["heart_rate"][key]) for key in ("min", "mean", "max")),
        *(f"{beats[label]:,}" for label in "VSQ"),
        percent(period["af_seconds"], usable),
    ]

"""Pieces of HTML. What is given as `text` or `name` is escaped, and the rest is markup already."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from streamcoder.views.text import printable

CAUTION = "Made automatically by streamcoder, which is not a medical device. Check each finding on its strip."


def html_text(text: str) -> str:
    return escape(printable(text))


def page(name: str, body: list[str], served: bool) -> str:
    style = files("streamcoder.views.web").joinpath("static/report.css").read_text("utf-8")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            f'<meta name="viewport" content="width=device-width"><title>{html_text(name)}</title>',
            '<link rel="stylesheet" href="static/report.css"><link rel="icon" href="static/icon.svg">'
            if served
            else f"<style>{style}</style>",
            f"<h1>{html_text(name)}</h1>",
            *body,
            "</html>",
        ]
    )


def table(headings: list[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(
        f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>" for name, *cells in rows
    )
    head = head and f"<thead><tr>{head}</tr></thead>"
    return f'<div class="{kind}"><table>{head}<tbody>{body}</tbody></table></div>'


def number(value: float | None, unit: str = "", decimals: int = 0) -> str:
    return "–" if value is None else f"{value:.{decimals}f}{unit}"


def remarked(count: int, remark: str) -> str:
    return f"{count:,} <small>({remark})</small>"


def percent(part: float, whole: float) -> str:
    """Never 0% or 100% unless it is."""
    if not whole or part in (0, whole):
        return f"{100 * part / whole:.0f}%" if whole else "–"
    return "&lt;0.1%" if part < whole / 1000 else f"{min(100 * part / whole, 99.9):.1f}%"

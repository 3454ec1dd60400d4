"""Find the sampling rate in the lines above a table, where it is stated as a rate or as an interval."""

import re
from collections.abc import Sequence

from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table import words
from streamcoder.formats.units import seconds_per

_DIGITS = r"\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
_NUMBER = rf"(?P<number>{_DIGITS})"
_SPACED_NUMBER = rf"(?P<number>\d\d?[ ']\d{{3}}(?!\d)|{_DIGITS})"  # It may be written as 1 000.
_HERTZ = rf"(?P<unit>{words.HERTZ})"

# In the order in which they are believed. The `hint` before the number may hold the unit instead.
_RATE_FORMS = (
    # Sample rate (Hz): 512
    re.compile(rf"(?:{words.RATE})(?P<hint>[^\d]{{0,20}}){_SPACED_NUMBER}\W*{_HERTZ}?", re.I),
    # 512 Hz, in a line that is not about a filter or the mains
    re.compile(rf"^(?!.*(?:filt|notch|pass|mains|band|cut|netz|line))(?P<hint>).*?{_NUMBER} ?{_HERTZ}", re.I),
)
_INTERVAL_FORMS = (
    # Interval=4 ms
    re.compile(rf"(?:^|sampl\w*[ _]?|abtast)(?:intervall?|period)\W+{_NUMBER}\W*(?P<unit>\w+)", re.I),
    # 4 ms/sample
    re.compile(rf"{_NUMBER} ?(?P<unit>\w+) ?(?:/|per )sample", re.I),
)


def rate_in(lines: Sequence[str]) -> float | None:
    """Return the sampling rate that `lines` state, in Hz. Of several, it is the ECG's."""
    for form in _RATE_FORMS:
        matches = filter(None, map(form.search, lines))
        for match in sorted(matches, key=_ecg_first):
            rate = _hertz(match)
            if rate:
                return rate
    for form in _INTERVAL_FORMS:
        for match in filter(None, map(form.search, lines)):
            interval = _number(match["number"]) * (seconds_per(match["unit"]) or 0)
            if interval:
                return round(1 / interval, 6)
    return None


def _ecg_first(match: re.Match[str]) -> tuple[bool, bool]:
    """Sort rates by the words before them: first an ECG's, and last those of other sensors."""
    subject = SourceChannel(match.string[: match.start("number")])
    return not subject.is_ecg, not subject.may_be_ecg


def _hertz(match: re.Match[str]) -> float:
    if "khz" in f"{match['hint']}{match['unit']}".lower():
        return _number(match["number"]) * 1000
    # No ECG is sampled at 1 Hz, so 1,000 Hz is a thousand.
    return _number(re.sub(r"^(\d)[.,](\d{3})$", r"\1\2", match["number"]))


def _number(text: str) -> float:
    """Read a number with either decimal mark. Return 0 if it is none."""
    text = re.sub("[ ']", "", text)
    if "." in text:
        text = text.replace(",", "")
    else:
        text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return 0.0

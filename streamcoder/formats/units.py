"""The spellings of units."""

import re
import unicodedata

from streamcoder.signal import Lead

ARBITRARY = "au"  # the unit of fractional values whose real unit nobody tells

_VOLTAGES = {
    "uV": r"[uμæ] ?v|âμv|\ufffdv|mcv|мкв|(?:mi[ck]ro|[uμ]) ?-?volts?",  # æ and â: µ in the wrong code page
    "mV": r"m ?v|мв|(?:mill?i|m) ?-?volts?",
    "V": r"v|volts?",
}
_SECONDS = {
    1.0: r"s|secs?|se[ck]\w*nd\w*|segundos?",
    1e-3: r"ms|msecs?|millis|mill?ise\w+",
    1e-6: r"[uμ]s|[uμ]secs?|micros|mi[ck]rose\w+",
    1e-9: r"ns|nsecs?|nanos|nanose\w+",
    60.0: r"mins?|minut\w+",
    3600.0: r"h|hrs?|hours?",
}
_COUNTS = r"|adu|adc|lsb|counts?|raw|bits?|no[ _]?units?|n/?a|-"


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip(" \t'\"()[]").lower()


def voltage_unit(text: str) -> str | None:
    """V, mV or uV, if `text` spells one of them."""
    return next((unit for unit, forms in _VOLTAGES.items() if re.fullmatch(forms, _plain(text))), None)


def seconds_per(text: str) -> float | None:
    """The length of the unit of time that `text` spells, if it does."""
    return next((length for length, forms in _SECONDS.items() if re.fullmatch(forms, _plain(text))), None)


def is_unscaled(text: str) -> bool:
    """Whether `text`, given as a unit, says that there is none."""
    return re.fullmatch(_COUNTS, _plain(text)) is not None


def scaled_lead(name: str, gain: float, baseline: float, unit: str, rounded: bool = False) -> Lead:
    """A lead in `unit`. Without a unit, whole values are counts and others are in an arbitrary unit."""
    if not is_unscaled(unit):
        return Lead(name, gain, baseline, unit, rounded)
    if (gain, baseline) == (1, 0):
        return Lead(name, rounded=rounded)
    return Lead(name, gain, baseline, ARBITRARY, rounded)

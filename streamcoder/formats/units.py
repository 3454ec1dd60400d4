"""The spellings of units of voltage and time, as files and devices write them.

Each table maps a unit to a pattern of its spellings, which is matched against the text in lower case.
"""

import re
import unicodedata

from streamcoder.signal import Lead

ARBITRARY = "au"  # the unit of fractional values whose real unit nobody tells

# The micro sign in the wrong code page: DOS's, UTF-8, none, Shift JIS, GBK and EUC-KR.
_GARBLED_MICRO = "æ|âμ|\ufffd|\x83ê|ƒê|¦ì|¥ì"
_BY_EXPONENT = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
_VOLTAGES = {
    "nV": r"n ?v|нв|(?:nano|n) ?-?v(?:olts?)?",
    "uV": rf"(?:[uμ]|{_GARBLED_MICRO}) ?v|mcv|мкв|(?:mi[ck]ro|[uμ]) ?-?v(?:olts?)?",
    "mV": r"m ?v|мв|(?:mill?i|m) ?-?v(?:olts?)?",
    "V": r"v|volts?",
}
_SECONDS = {  # by the unit's length in seconds
    1.0: r"s|secs?|se[ck]\w*nd\w*|segundos?",
    1e-3: r"ms|msecs?|millis|mill?ise\w+",
    1e-6: r"[uμ]s|[uμ]secs?|micros|mi[ck]rose\w+",
    1e-9: r"ns|nsecs?|nanos|nanose\w+",
    60.0: r"mins?|minut\w+",
    3600.0: r"h|hrs?|hours?",
}
# Ways of saying that there is no unit, the first of which is to say nothing.
_COUNTS = r"|adu|adc|lsb|counts?|raw|bits?|no[ _]?units?|n/?a|-"


def _normalised(text: str) -> str:
    """Return `text` in lower case, without brackets or quotes, and with the micro sign as a Greek mu."""
    return unicodedata.normalize("NFKC", text).strip(" \t'\"()[]").lower()


def voltage_unit(text: str) -> str | None:
    """Return V, mV, uV or nV, if `text` spells one of them."""
    spelling = _normalised(text)
    for unit, pattern in _VOLTAGES.items():
        if re.fullmatch(pattern, spelling):
            return unit
    return None


def lsl_unit(text: str, kind: str) -> str:
    """Some senders give a channel's unit as the power of ten of the SI unit for its `kind` of sensor."""
    if re.fullmatch(r"(?i)|e[cekmo]g|exg|bio", kind):
        return _BY_EXPONENT.get(text.strip(), text)
    return text


def seconds_per(text: str) -> float | None:
    """Return the length in seconds of the unit of time that `text` spells, if it spells one."""
    spelling = _normalised(text)
    for seconds, pattern in _SECONDS.items():
        if re.fullmatch(pattern, spelling):
            return seconds
    return None


def is_unscaled(text: str) -> bool:
    """Tell whether `text`, given as a unit, says that there is none."""
    return re.fullmatch(_COUNTS, _normalised(text)) is not None


def scaled_lead(name: str, gain: float, baseline: float, unit: str, rounded: bool = False) -> Lead:
    """Make a lead in `unit`. Without a unit, whole values are counts and others are in an arbitrary unit."""
    if not is_unscaled(unit):
        return Lead(name, gain, baseline, unit, rounded)
    values_are_counts = gain == 1 and baseline == 0
    if values_are_counts:
        return Lead(name, rounded=rounded)
    return Lead(name, gain, baseline, ARBITRARY, rounded)

"""What a column's title says, and which titles are fit to be stored as lead names.

The line above the numbers is not always a row of titles. It can be the patient's name, which would then
travel in every archive and stream. So a word is kept only if a channel could well be called that.
"""

import re
from collections.abc import Sequence

from streamcoder.formats.dates import TIME_NAME
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.words import CHANNEL_WORD, COUNTER
from streamcoder.formats.units import is_unscaled, seconds_per, voltage_unit
from streamcoder.vocabulary import ECG_WORD, LEAD_NAME, OTHER_SIGNAL, SCALP_LEAD

_WORD = re.compile(r"[A-Za-z]{0,3}[Oo]2|[A-Z]?[a-z]+(?![^\W\d_])|[^\W\d_]+")  # a run of letters, or a gas
_GAS = re.compile(r"(?:s[pavc]|etc|fi|tcp|p?c?)o2", re.IGNORECASE)
_RECORD_NUMBER = re.compile(r"\d{5}|\d\d[-./]\d\d[-./]\d\d")  # or a date of birth

_BRACKETED_UNIT = re.compile(r"(.*?)[ _]*[(\[{](?:in )?([^()\[\]]*)[)\]}]")  # II (mV)
_TRAILING_UNIT = re.compile(r"(.*?)( in |[ _/,-]+|^)([^ _/,-]+)")  # ecg_uV
_OTHER_UNIT = re.compile(r"au|nu|mmhg|%|bpm|g|m/s\S*|°c|ohms?", re.I)


def name_and_unit(title: str) -> tuple[str, str]:
    """Return the parts of a title such as `II (mV)`, `ecg_uV` or `time/s`."""
    if match := _BRACKETED_UNIT.fullmatch(title):
        name, unit = match.groups()
        if is_unit(unit) or _OTHER_UNIT.fullmatch(unit):
            return name, unit
    elif match := _TRAILING_UNIT.fullmatch(title):
        name, joint, unit = match.groups()
        is_chest_lead = unit in "vV" and joint not in ("/", " in ")  # `ECG V`, unlike `ECG/V`
        if (voltage_unit(unit) and not is_chest_lead) or seconds_per(unit):
            return name or title, unit
    return title, ""


def is_unit(text: str) -> bool:
    return bool(text) and bool(voltage_unit(text) or seconds_per(text) or is_unscaled(text))


def is_title_row(channels: Sequence[SourceChannel]) -> bool:
    """Whether some column is called what only a column would be."""
    return any(
        channel.unit or channel.is_ecg or TIME_NAME.match(channel.name) or COUNTER.fullmatch(channel.name)
        for channel in channels
    )


def is_plausible_name(title: str, among_titles: bool) -> bool:
    """Whether `title` names a channel, and nobody. `among_titles` says that its row is one of titles."""
    if _RECORD_NUMBER.search(title):
        return False
    if LEAD_NAME.fullmatch(title) or SCALP_LEAD.fullmatch(title):
        return True
    words = _WORD.findall(title)
    unknown = [word for word in words if not _is_known(word)]
    if not unknown:
        return True

    has_known_word = len(unknown) < len(words)
    names_signal = ECG_WORD.search(title) or OTHER_SIGNAL.search(title)
    if has_known_word and names_signal:
        # Devices add their maker and abbreviations, as in Shimmer_ECG_LL-RA_24BIT_CAL. Two more words
        # could be a first name and a last.
        return sum(map(_could_be_a_name, unknown)) < 2
    has_proper_noun = any(not word.islower() for word in unknown)
    return among_titles and not has_proper_noun


def _is_known(word: str) -> bool:
    """Whether `word` is one that the names of channels are made of."""
    is_letter = len(word) == 1 and word.isascii()
    names_signal = ECG_WORD.match(word) or LEAD_NAME.fullmatch(word) or OTHER_SIGNAL.match(word)
    names_signal = names_signal or _GAS.fullmatch(word)
    return bool(is_letter or names_signal or CHANNEL_WORD.fullmatch(word) or voltage_unit(word))


def _could_be_a_name(word: str) -> bool:
    is_abbreviation = word.isupper() and len(word) <= 3
    return not is_abbreviation

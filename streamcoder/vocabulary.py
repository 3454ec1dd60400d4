"""What a channel's name and unit tell of what it measures."""

import re
from functools import lru_cache

ECG_WORD = re.compile(
    r"e\.?[ck]\.?g|ele[ck]tro[ck]ardio|^(?:[ck]ardio|heart)\s*$|экг|心电|心電", re.IGNORECASE
)

# A whole name, such as "aVR", "MLII" or "Lead 2".
LEAD_NAME = re.compile(
    r"(?:(?:lead|ableitung|d[eé]rivation|mod\.?)[ _-]*)?"
    r"(?:(?:ml|d)?i{1,3}|av[rlf]|m?v\d?r?|v[xyz]|mcl\d?|(?:ml|cm|cc|cs)\d{1,2}|[lr][al]-[lr][al])"
    r"|lead[ _-]*\w{1,3}",
    re.IGNORECASE,
)

_STANDARD = {name.lower(): name for name in ["I", "II", "III", "aVR", "aVL", "aVF", "X", "Y", "Z"]}
_STANDARD |= {name.lower(): name for number in range(1, 10) for name in (f"V{number}", f"V{number}R")}
_DECORATED = re.compile(
    r"(?:(?:mdc|e[cek]g|lead|ableitung|d[eé]rivation)[ _:.-]*)*(?:(?:ml|d)(?=i))?(?P<lead>\w+?)"
    r"(?:[ _-]*(?:ref|e[ck]g|lead))?(?: ?\(.*\))?",
    re.IGNORECASE,
)
# By the last number of a lead's code in SCP-ECG and ISO 11073, which DICOM uses.
_BY_CODE = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"}
_BY_CODE |= {3: "V1", 4: "V2", 5: "V3", 6: "V4", 7: "V5", 8: "V6", 9: "V7", 66: "V8", 67: "V9"}
_BY_CODE |= {10: "V2R", 11: "V3R", 12: "V4R", 13: "V5R", 14: "V6R", 15: "V7R", 16: "X", 17: "Y", 18: "Z"}
_CODE = re.compile(r"(?:2:|5\.6\.3-9-)(\d{1,3})")

# A pair of the 10-20 system's electrodes, such as "C3-M2", or one whose name no chest electrode has.
_SCALP = r"(?:fp|af|f[ct]?|[ct]p?|po?|o|e)(?:z|\d\d?)"
SCALP_LEAD = re.compile(
    rf"{_SCALP} ?[-:/] ?(?:{_SCALP}|[am][12]|ref|avg|le)|fp[12z]|[fcpo]z|o[12]|f[3478]", re.IGNORECASE
)

# Such a pair could as well be of an ECG's chest electrodes, or of a patch's.
_CHEST_OR_SCALP = re.compile(r"[ce]\d ?[-:/] ?(?:[ce]\d|ref|avg)", re.IGNORECASE)

# The short words count only by themselves, as many a longer word has "art" or "hr" in it.
OTHER_SIGNAL = re.compile(
    r"resp|breath|atmung|snor|pleth|ppg|spo2|sao2|co2|eeg|emg|eog|eda(?![a-z])|gsr|accel|gyro|temp(?!s)|press"
    r"|flow|puls|bpm|batter|heart.?rate|to_?hr|marker|event|status|annot|trigger|quality|label|lead.?off"
    r"|nasal|effort|tibial|(?<![a-z])(?:chin|kinn)(?![a-z])"
    r"|(?<![a-z])(?:hr|hrv|rri?|r-r|nni|ibi|rsp|skt|egg|other|acc|mag|[an]?i?bp|art|pap|cvp|icp|lo)(?![a-z])",
    re.IGNORECASE,
)

_OTHER_BIOPOTENTIAL = re.compile(r"e[emo]g", re.IGNORECASE)

# The units of pressure, share, rate, temperature, impedance, volume, flow, acceleration, time and current.
OTHER_QUANTITY = re.compile(
    r"(?:mm|cm) ?(?:hg|h2o)|[hk]?pa|m?bar|torr|psi"
    r"|%|percent"
    r"|bpm|[1b]?/ ?min|hz"
    r"|(?:deg(?:rees?)?|°)[ _]?[cf]?|celsius|[ck]"
    r"|[km]?(?:ohms?|ω)|[uμ]siemens"
    r"|m?l(?:/ ?(?:s|sec|min))?"
    r"|m?g|m/s\S*"
    r"|[muμ]?s|sec|min"
    r"|[muμ]a",
    re.IGNORECASE,
)

# An ECG in one of these has lost its scale in millivolts, and is an ECG still.
UNCALIBRATED = re.compile(r"a\.?u\.?|n\.?u\.?|arb\w*|norm\w*", re.IGNORECASE)


@lru_cache(1024)
def standard_name(name: str) -> str | None:
    """Return a lead's name as a cart prints it, from such as "ECG II", "ii", "AVR" or the code "2:62"."""
    if code := _CODE.fullmatch(name):
        return _BY_CODE.get(int(code[1]))
    match = _DECORATED.fullmatch(name.strip())
    return match and _STANDARD.get(match["lead"].lower())


def is_surely_scalp(name: str) -> bool:
    """Whether the name is that of an EEG's or an EOG's electrodes, and could be no ECG's."""
    return bool(SCALP_LEAD.fullmatch(name)) and not _CHEST_OR_SCALP.fullmatch(name)


def is_ecg_name(name: str) -> bool:
    """Whether a channel's name has a word for ECG in it, or is that of a lead."""
    return bool(ECG_WORD.search(name) or LEAD_NAME.fullmatch(name))


def names_other_signal(words: str) -> bool:
    """Whether `words` say that a channel is no ECG. Recorders for EEG put that word even before EKG."""
    if ECG_WORD.search(words):
        words = _OTHER_BIOPOTENTIAL.sub(" ", words)
    return bool(OTHER_SIGNAL.search(words))

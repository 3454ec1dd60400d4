"""What a channel's name and unit tell of what it measures."""

import re

ECG_WORD = re.compile(r"e[ck]g|ele[ck]tro[ck]ardio|экг|心电|心電", re.IGNORECASE)

# A whole name, such as "aVR", "MLII" or "Lead 2".
LEAD_NAME = re.compile(
    r"(?:(?:lead|ableitung|d[eé]rivation|mod\.?)[ _-]*)?"
    r"(?:(?:ml|d)?i{1,3}|av[rlf]|m?v\d?r?|v[xyz]|mcl\d?|(?:ml|cm|cc|cs)\d{1,2}|[lr][al]-[lr][al])"
    r"|lead[ _-]*\w{1,3}",
    re.IGNORECASE,
)

LEAD_II = re.compile(r"(?:(?:e[ck]g|lead)[ _-]*)*(?:ml|d)?ii", re.IGNORECASE)

# A pair of the 10-20 system's electrodes, such as "C3-M2", or one whose name no chest electrode has.
_SCALP = r"(?:fp|af|f[ct]?|[ct]p?|po?|o|e)(?:z|\d\d?)"
SCALP_LEAD = re.compile(
    rf"{_SCALP} ?[-:/] ?(?:{_SCALP}|[am][12]|ref|avg|le)|fp[12z]|[fcpo]z|o[12]|f[3478]", re.IGNORECASE
)

# The short words count only by themselves, as many a longer word has "art" or "hr" in it.
OTHER_SIGNAL = re.compile(
    r"resp|pleth|ppg|spo2|sao2|co2|eeg|emg|eog|eda(?![a-z])|gsr|accel|gyro|temp(?!s)|press|flow|puls|bpm|batter"
    r"|heart.?rate|to_?hr|marker|event|status|annot|trigger|quality|label|lead.?off"
    r"|(?<![a-z])(?:hr|hrv|rri?|r-r|nni|ibi|rsp|skt|egg|other|acc|mag|[an]?i?bp|art|pap|cvp|icp|lo)(?![a-z])",
    re.IGNORECASE,
)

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
UNCALIBRATED = re.compile(r"a\.?u\.?|n\.?u\.?|arb\w*|norm\w*|nv", re.IGNORECASE)

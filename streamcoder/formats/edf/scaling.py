"""How a lead's counts are stored in the 16 or 24 bits of an EDF or BDF file.

The counts are kept if they fit. If only their range does, they are shifted. If not even that, they are
divided, which rounds them; an ECG is refused if that could matter.

The header states the scale by the physical values of two digital limits, in eight characters each. Most
values do not fit in those exactly. But any limits that enclose the samples will do, so the ones are chosen
whose values are written with the least error. The source's own limits come before those, if they are exact.
"""

import logging
import math
from dataclasses import dataclass

from streamcoder.block import sample_unit
from streamcoder.errors import OutputError
from streamcoder.formats.edf.header import storable_range
from streamcoder.formats.sink import ascii_text
from streamcoder.signal import Lead, may_be_ecg

MAX_ROUNDING = 1.0  # µV, of an ECG whose range is too wide for the format

_FIELD = 8  # characters of a number in the header
_EXACT = 1e-6  # counts
_LIMITS_TRIED = 2000  # at each end of the range

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredScale:
    """A count is stored as `(count - offset) / divisor`. `fields` describe the result in the header."""

    offset: int
    divisor: int
    fields: dict[str, object]


def stored_scale(target: object, lead: Lead, low: int, high: int, bits: int) -> StoredScale:
    """Choose how to store a lead whose counts run from `low` to `high`. `target` is named in messages."""
    storable = storable_range(bits)
    offset = 0
    if low not in storable or high not in storable:
        offset = (low + high + 1) // 2
    divisor = max(1, math.ceil((low - offset) / storable[0]), math.ceil((high - offset) / storable[-1]))
    if divisor > 1:
        _check_rounding(target, lead, divisor / 2, bits)
    gain, baseline, unit = _physical_scale(lead)

    def physical(digital: int) -> float:
        return (digital * divisor + offset - baseline) / gain

    def error_in_counts(digital: int) -> float:
        """Rounded, so that of several limits that are exact, the nearest wins."""
        value = physical(digital)
        return round(abs((float(short_number(value)) - value) * gain), 9)

    def best_limit(extreme: int, outwards: int) -> int:
        """Choose a limit beyond the `extreme` sample, or that sample itself if there is no room."""
        first = extreme + outwards
        beyond = range(first, first + _LIMITS_TRIED * outwards, outwards)
        return min((limit for limit in beyond if limit in storable), key=error_in_counts, default=extreme)

    digital_min = best_limit(math.floor((low - offset) / divisor), -1)
    digital_max = best_limit(math.ceil((high - offset) / divisor), 1)
    if lead.limits and (offset, divisor) == (0, 1):
        least, greatest = lead.limits
        encloses = least in storable and greatest in storable and least <= low and high <= greatest
        if encloses and max(map(error_in_counts, lead.limits)) < _EXACT:
            digital_min, digital_max = lead.limits
    physical_min = short_number(physical(digital_min))
    physical_max = short_number(physical(digital_max))
    if physical_min == physical_max or "inf" in physical_min + physical_max:
        raise OutputError(f"the range of {lead.name!r} does not fit an EDF header; write .hea or .npy")
    fields = range_fields(digital_min, digital_max, physical_min, physical_max)
    return StoredScale(offset, divisor, {**fields, "unit": ascii_text(unit)})


def _physical_scale(lead: Lead) -> tuple[float, float, str]:
    """Return the gain, the baseline and the unit that the header is to state."""
    if lead.gain is None:
        return 1.0, 0.0, ""
    if lead.unit == "V":  # eight characters have too few decimals for volts
        return lead.gain / 1000, lead.baseline, "mV"
    return lead.gain, lead.baseline, lead.unit


def _check_rounding(target: object, lead: Lead, counts: float, bits: int) -> None:
    """Raise if `lead` is an ECG, and moving its samples by so many `counts` could matter. Else warn."""
    if lead.counts_per_mv:
        microvolts = 1000 * counts / abs(lead.counts_per_mv)
        amount = f"{microvolts:.3g} µV"
    else:
        microvolts = math.inf  # for all that is known
        amount = f"{abs(counts / (lead.gain or 1)):.3g} {sample_unit(lead)}"
    problem = f"{lead.name} needs more than {bits} bits"
    if may_be_ecg(lead) and microvolts > MAX_ROUNDING:
        wider_formats = {16: ".bdf or .hea", 24: ".hea"}[bits]
        raise OutputError(
            f"cannot write {target}: {problem}, and its samples would move by up to {amount}; "
            f"write {wider_formats} instead"
        )
    log.warning("%s: %s, and is rounded by up to %s; .hea keeps every value", target, problem, amount)


def range_fields(
    digital_min: int, digital_max: int, physical_min: str, physical_max: str
) -> dict[str, object]:
    """Return the four fields that give a signal's scale."""
    return {
        "digital_min": digital_min,
        "digital_max": digital_max,
        "physical_min": physical_min,
        "physical_max": physical_max,
    }


def short_number(value: float) -> str:
    """Write `value` with as many decimals as a header field holds, or as "inf" if it is too large."""
    whole_digits = len(f"{value:.0f}")
    if whole_digits > _FIELD:
        return "inf"
    decimals = max(0, _FIELD - whole_digits - 1)
    text = f"{value:.{decimals}f}"
    if "." in text:
        return text.rstrip("0").rstrip(".")
    return text

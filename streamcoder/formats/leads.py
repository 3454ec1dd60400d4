"""Which of a source's channels become leads.

The user's --lead always decides. Without it, a channel is an ECG if its name or its sensor says so. Other
voltages are read with those, unless their names say that they are something else. If no channel is named as
an ECG, all that might be one are read.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from streamcoder.errors import DataError, UsageError
from streamcoder.formats.units import ARBITRARY, is_unscaled, voltage_unit
from streamcoder.signal import lead_indices, lead_listing
from streamcoder.spelling import spelled
from streamcoder.vocabulary import ECG_WORD, LEAD_NAME, OTHER_SIGNAL

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SourceChannel:
    """What a source says of a channel. `kind` is its sensor, and `rate` matters where rates may differ."""

    name: str
    unit: str = ""
    kind: str = ""
    rate: float = 0.0

    @property
    def may_be_ecg(self) -> bool:
        """Whether neither name nor unit says that this is something else."""
        is_voltage = voltage_unit(self.unit) is not None
        unit_is_unknown = is_unscaled(self.unit) or self.unit == ARBITRARY
        return (is_voltage or unit_is_unknown) and not OTHER_SIGNAL.search(self._description)

    @property
    def is_ecg(self) -> bool:
        """Whether the name or the sensor says that this is an ECG."""
        has_ecg_name = bool(ECG_WORD.search(self._description) or LEAD_NAME.fullmatch(self.name))
        return has_ecg_name and not OTHER_SIGNAL.search(self._description)

    @property
    def _description(self) -> str:
        return f"{self.name} {self.kind}"


def choose_leads(
    source: str, channels: Sequence[SourceChannel], wanted: Sequence[str | int], *, by_name_only: bool = False
) -> tuple[list[int], str]:
    """Return the indices of the `wanted` channels, or else of the ECG channels, and a note on the choice.

    `by_name_only` is as for `ecg_indices`. The chosen channels must have one rate.
    """
    names = [channel.name for channel in channels]
    if wanted:
        chosen = lead_indices(names, wanted)
    else:
        chosen = ecg_indices(channels, by_name_only)
    if not chosen:
        raise DataError(
            f"{source} holds no ECG waveform, going by its channels' names and units: {lead_listing(names)}; "
            "to read one all the same, add --lead NAME"
        )
    if len({channels[index].rate for index in chosen}) > 1:
        rates = ", ".join(f"{index} {names[index]!r} at {channels[index].rate:g} Hz" for index in chosen)
        raise UsageError(
            f"the leads of {source} differ in rate ({rates}); choose some of one rate with --lead"
        )

    left_out = ", ".join(name for index, name in enumerate(names) if index not in chosen)
    if not wanted:  # the choice was a guess, which the user should hear of
        if by_name_only and not any(channel.is_ecg for channel in channels):
            log.warning(
                spelled("%s names no channel as ECG; reading all that might be, unless --lead chooses"),
                source,
            )
        if left_out:
            log.warning(spelled("%s: left out as no ECG: %s; --lead chooses any channel"), source, left_out)
    note = f"leads {', '.join(names[index] for index in chosen)}"
    if left_out:
        note += f"; left out: {left_out}"
    return chosen, note


def ecg_indices(channels: Sequence[SourceChannel], by_name_only: bool = False) -> list[int]:
    """Return the indices of the channels that pass for an ECG.

    With `by_name_only`, a voltage of an unknown name does not, if some channel has an ECG's name. That is
    for formats that usually hold other voltages too, such as EEG.
    """
    if not any(channel.is_ecg for channel in channels):
        return [index for index, channel in enumerate(channels) if channel.may_be_ecg]
    chosen: list[int] = []
    for index, channel in enumerate(channels):
        is_plausible_voltage = channel.may_be_ecg and voltage_unit(channel.unit) is not None
        if channel.is_ecg or (is_plausible_voltage and not by_name_only):
            chosen.append(index)
    return chosen


def default_names(count: int) -> list[str]:
    """Return names for so many leads that have none."""
    if count == 1:
        return ["ECG"]
    return [f"ch{index}" for index in range(count)]

"""Which of a source's channels become leads."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from streamcoder.errors import DataError, UsageError
from streamcoder.formats.units import ARBITRARY, is_unscaled, voltage_unit
from streamcoder.signal import lead_indices, lead_listing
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
        plausible = is_unscaled(self.unit) or self.unit == ARBITRARY or voltage_unit(self.unit) is not None
        return plausible and not OTHER_SIGNAL.search(f"{self.name} {self.kind}")

    @property
    def is_ecg(self) -> bool:
        """Whether the name or the sensor says that this is an ECG."""
        label = f"{self.name} {self.kind}"
        return bool(ECG_WORD.search(label) or LEAD_NAME.fullmatch(self.name)) and not OTHER_SIGNAL.search(
            label
        )


def choose_leads(
    source: str, channels: Sequence[SourceChannel], wanted: Sequence[str | int], *, by_name_only: bool = False
) -> tuple[list[int], str]:
    """The indices of the `wanted` channels, or else of the ECG channels, and a note on the choice.

    A voltage with an unknown name passes for ECG, unless `by_name_only` and some channel has an ECG's name.
    """
    names = [channel.name for channel in channels]
    chosen = lead_indices(names, wanted) if wanted else ecg_indices(channels, by_name_only)
    if not chosen:
        raise DataError(
            f"{source} holds no ECG waveform, going by its channels' names and units: {lead_listing(names)}; "
            "to read one all the same, add --lead NAME"
        )
    if len({channels[index].rate for index in chosen}) > 1:
        rates = ", ".join(f"{i} {names[i]!r} at {channels[i].rate:g} Hz" for i in chosen)
        raise UsageError(
            f"the leads of {source} differ in rate ({rates}); choose some of one rate with --lead"
        )
    if by_name_only and not wanted and not any(channel.is_ecg for channel in channels):
        log.warning("%s names no channel as ECG; reading all that might be, unless --lead chooses", source)
    note = f"leads {', '.join(names[index] for index in chosen)}"
    left_out = ", ".join(name for index, name in enumerate(names) if index not in chosen)
    if left_out and not wanted:
        log.warning("%s: left out as no ECG: %s; --lead chooses any channel", source, left_out)
    return chosen, f"{note}; left out: {left_out}" if left_out else note


def ecg_indices(channels: Sequence[SourceChannel], by_name_only: bool = False) -> list[int]:
    if not any(channel.is_ecg for channel in channels):
        return [index for index, channel in enumerate(channels) if channel.may_be_ecg]
    voltages = [not by_name_only and one.may_be_ecg and voltage_unit(one.unit) for one in channels]
    return [index for index, channel in enumerate(channels) if channel.is_ecg or voltages[index]]


def default_names(count: int) -> list[str]:
    """Names for leads that have none."""
    return ["ECG"] if count == 1 else [f"ch{index}" for index in range(count)]

"""Which of a source's channels become leads.

The user's --lead always decides. Without it, a channel is an ECG if its name or its sensor says so. Other
voltages are read with those, unless their names say that they are something else. If no channel is named as
an ECG, all that might be one are read, except in a recording from the scalp.

A whole copy, such as an archive, also keeps the channels that are no leads, each at its own rate.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from streamcoder.errors import DataError, UsageError
from streamcoder.formats.units import ARBITRARY, is_unscaled, voltage_unit
from streamcoder.signal import lead_indices, lead_listing
from streamcoder.spelling import spelled
from streamcoder.vocabulary import ECG_WORD, LEAD_NAME, SCALP_LEAD, is_surely_scalp, names_other_signal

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
        return (is_voltage or unit_is_unknown) and not names_other_signal(self._description)

    @property
    def is_ecg(self) -> bool:
        """Whether the name or the sensor says that this is an ECG."""
        has_ecg_name = bool(ECG_WORD.search(self._description) or LEAD_NAME.fullmatch(self.name))
        return has_ecg_name and not names_other_signal(self._description)

    @property
    def _description(self) -> str:
        return f"{self.name} {self.kind}"


@dataclass(frozen=True)
class LeadChoice:
    """What becomes of the `channels` of a `source`.

    `asked` are the indices of the user's choices, or else of the ECG channels. `kept` are those that a whole
    copy has, in its order: the same, or without any choice all there are.
    """

    source: str
    channels: Sequence[SourceChannel]
    asked: list[int]
    kept: list[int]
    is_guess: bool

    @property
    def leads(self) -> list[int]:
        """Those asked for that have the rate of the first ECG among them."""
        ecgs = [index for index in self.asked if self.channels[index].is_ecg]
        rate = self.channels[(ecgs or self.asked)[0]].rate
        return [index for index in self.asked if self.channels[index].rate == rate]

    @property
    def others(self) -> list[list[int]]:
        """The rest of those kept, by their rates."""
        leads = self.leads
        by_rate: dict[float, list[int]] = defaultdict(list)
        for index in self.kept:
            if index not in leads:
                by_rate[self.channels[index].rate].append(index)
        return list(by_rate.values())

    @property
    def note(self) -> str:
        note = f"leads {self._names(self.asked)}"
        if dropped := self._names_but(self.kept):
            note += f"; left out: {dropped}"
        return note

    def places_of(self, indices: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(self.kept.index, indices))

    def check_leads_alone(self) -> None:
        """For whoever takes one rate: raise if that is not what was asked for, and warn of a guess."""
        if self.leads != self.asked:
            asked = [(index, self.channels[index]) for index in self.asked]
            rates = ", ".join(f"{index} {channel.name!r} at {channel.rate:g} Hz" for index, channel in asked)
            raise UsageError(
                f"the leads of {self.source} differ in rate ({rates}); choose some of one rate with --lead"
            )
        left_out = self._names_but(self.asked)
        if self.is_guess and left_out:
            message = spelled("%s: left out as no ECG: %s; --lead chooses any channel")
            log.warning(message, self.source, left_out)

    def _names(self, indices: Iterable[int]) -> str:
        return ", ".join(self.channels[index].name for index in indices)

    def _names_but(self, indices: Sequence[int]) -> str:
        return self._names(index for index in range(len(self.channels)) if index not in indices)


def choose_channels(
    source: str, channels: Sequence[SourceChannel], wanted: Sequence[str | int], *, by_name_only: bool = False
) -> LeadChoice:
    """Choose the `wanted` channels, or else the ECG channels. `by_name_only` is as for `ecg_indices`."""
    names = [channel.name for channel in channels]
    if wanted:
        asked = lead_indices(names, wanted)
        return LeadChoice(source, channels, asked, asked, is_guess=False)

    asked = ecg_indices(channels, by_name_only)
    if not asked:
        raise DataError(
            f"{source} holds no ECG waveform, going by its channels' names and units: {lead_listing(names)}; "
            "to read one all the same, add --lead NAME"
        )
    if by_name_only and not any(channel.is_ecg for channel in channels):
        message = spelled("%s names no channel as ECG; reading all that might be, unless --lead chooses")
        log.warning(message, source)
    return LeadChoice(source, channels, asked, list(range(len(channels))), is_guess=True)


def choose_leads(
    source: str, channels: Sequence[SourceChannel], wanted: Sequence[str | int], *, by_name_only: bool = False
) -> tuple[list[int], str]:
    """For a source that gives nothing but its leads: their indices, and a note on the choice."""
    choice = choose_channels(source, channels, wanted, by_name_only=by_name_only)
    choice.check_leads_alone()
    return choice.leads, replace(choice, kept=choice.asked).note


def ecg_indices(channels: Sequence[SourceChannel], by_name_only: bool = False) -> list[int]:
    """Return the indices of the channels that pass for an ECG.

    With `by_name_only`, a voltage of an unknown name does not, if some channel has an ECG's name. That is
    for formats that usually hold other voltages too, such as EEG. It also holds beside scalp electrodes.
    """
    if not any(channel.is_ecg for channel in channels):
        if any(is_surely_scalp(channel.name) for channel in channels):
            return []
        return [index for index, channel in enumerate(channels) if channel.may_be_ecg]
    by_name_only = by_name_only or any(SCALP_LEAD.fullmatch(channel.name) for channel in channels)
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

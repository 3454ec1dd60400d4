"""What the readers share: the user's options, and a recording that is read in pieces.

A reader opens its file, chooses the leads, and lets `Options` settle the rate and the units between what the
file says and what the user gave. It then yields its counts in pieces of bounded size, so that a file of any
length can be read. `Recording` numbers those as blocks, and adds the file's annotations to them.
"""

import logging
import math
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from streamcoder.annotation import Annotation, by_sample, within
from streamcoder.arrays import make_plain
from streamcoder.block import Block
from streamcoder.errors import DataError, UsageError, reading
from streamcoder.formats.leads import LeadChoice
from streamcoder.formats.units import is_unscaled, voltage_unit
from streamcoder.signal import MAX_RATE, MIN_RATE
from streamcoder.source import Piece, Source, Track, numbered
from streamcoder.spelling import spelled
from streamcoder.vocabulary import OTHER_QUANTITY

MIN_ECG_RATE = 25.0  # Hz; anything slower is a trend, such as a heart rate
PIECE_VALUES = 2**16  # read at a time, over all channels

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SEPARATOR = re.compile(r"[\t !#-*,/:;<=>?@^_|~]")  # one character

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """The values of --lead, --rate and the like. They win over what a source says of itself."""

    leads: Sequence[str | int] = ()
    rate: float | None = None
    unit: str | None = None
    format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    time_column: str | int | None = None
    annotations: bool = True
    comments: bool = False
    stay: str | None = None
    beside_leads: bool = False  # the file is opened once more, for some of its other channels

    def __post_init__(self) -> None:
        make_plain(self)
        if self.rate is not None and not 1 <= self.rate <= MAX_RATE:
            raise UsageError(f"--rate must be from 1 to {MAX_RATE:g} Hz, not {self.rate:g}")
        if self.unit is not None and voltage_unit(self.unit) is None:
            raise UsageError(f"--unit must be mV, uV or V, not {self.unit!r}")
        if self.separator is not None:
            self._settle_separator(self.separator)
        is_decimal_sign = self.decimal in (".", ",")
        if self.decimal is not None and (not is_decimal_sign or self.decimal == self.separator):
            raise UsageError(f"--decimal must be . or , and not the separator; it is {self.decimal!r}")
        if type(self.skip_rows) is not int or self.skip_rows < 0:
            raise UsageError(f"--skip-rows must be a whole number of 0 or more, not {self.skip_rows!r}")

    def _settle_separator(self, given: str) -> None:
        """Replace a separator's name by its character, and check it."""
        separator = _SEPARATOR_NAMES.get(given, given)
        if not (isinstance(separator, str) and _SEPARATOR.fullmatch(separator)):
            raise UsageError(f"--separator must be a sign such as , or ; or tab or space, not {separator!r}")
        object.__setattr__(self, "separator", separator)  # since the class is frozen

    def check_not_text(self, name: object) -> None:
        """Raise if there are options that only a text has any use for."""
        if self.separator or self.decimal or self.skip_rows or self.time_column is not None:
            raise UsageError(f"{name} is no text; drop --separator, --decimal, --skip-rows and --time-column")

    def warn(self, message: str, *values: object) -> None:
        """Warn of something about the file, unless that was done when its leads were opened."""
        if not self.beside_leads:
            log.warning(message, *values)

    def for_other_channels(self, indices: Sequence[int]) -> "Options":
        """Return the options with which to open the channels at `indices`, beside the leads.

        --unit is the ECG's alone, and --rate is applied by the leads' own source.
        """
        return replace(self, leads=indices, unit=None, rate=None, beside_leads=True)

    def settle_rate(
        self, name: str, found: float | None = None, origin: str = "", may_be_slow: bool = False
    ) -> tuple[float, str]:
        """Return the rate of source `name` in Hz, and a note on where it is from.

        `found` is the rate that the source tells, if any, and `origin` says where, as in "its header".
        A channel `may_be_slow` if it is known to be no ECG.
        """
        if self.rate is not None:
            if found is not None and not math.isclose(found, self.rate, rel_tol=0.01):
                log.warning(
                    spelled("%s: using --rate %g, although %s gives %g Hz"), name, self.rate, origin, found
                )
            return float(self.rate), f"rate {self.rate:g} Hz, from --rate"
        if found is None:
            raise UsageError(f"{name} does not tell its sampling rate; add --rate HZ")
        slowest = MIN_ECG_RATE
        if may_be_slow or self.beside_leads:
            slowest = MIN_RATE
        if not slowest <= found <= MAX_RATE:
            raise DataError(
                f"{name} is no ECG waveform: {origin} gives a rate of {found:g} Hz, and an ECG needs "
                f"{MIN_ECG_RATE:g} to {MAX_RATE:g}; use the device's raw export, or correct it with --rate HZ"
            )
        return float(found), f"rate {found:g} Hz, from {origin}"

    def settle_unit(self, name: str, found: str) -> str:
        """Return the unit of a lead for which source `name` gives `found`. It is empty if nobody tells."""
        found = voltage_unit(found) or found
        given = voltage_unit(self.unit or "")
        if given is None:
            return found
        if OTHER_QUANTITY.fullmatch(found.strip()):
            raise UsageError(
                f"{name} has a channel in {found}, which is no voltage, so --unit {given} cannot apply; "
                "drop --unit, or leave the channel out with --lead"
            )
        if given != found and not is_unscaled(found):
            log.warning(spelled("%s: using --unit %s, although it says %s"), name, given, found)
        return given

    def unit_note(self, units: Sequence[str], origin: str) -> str:
        """Return a note on the settled `units`, which `origin` gave unless the user did."""
        known = ", ".join(dict.fromkeys(unit for unit in units if unit))
        if not known:
            return "unit unknown; if the values are voltages, add --unit mV, uV or V"
        if self.unit:
            origin = "--unit"
        return f"unit {known}, from {origin}"


def utf8_or_latin1(data: bytes) -> str:
    """Decode a text field of a binary format, whose writers differ in their encoding."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def spans(length: int, width: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each piece in which to read `length` rows of `width` values."""
    step = max(1, PIECE_VALUES // max(width, 1))
    for start in range(0, length, step):
        yield start, min(start + step, length)


class Recording(Source):
    """A stored source that is read piece by piece."""

    repeatable = True
    _choice: LeadChoice | None = None  # if it may have channels besides its leads
    _others: list[Track] | None = None  # once those have been asked for
    _has_checked_leads = False

    @abstractmethod
    def _pieces(self) -> Iterator[Piece]:
        """Yield the whole recording in order, as counts of samples x leads and as dropouts."""

    def _open_channels(self, indices: list[int]) -> Source:
        """Open some other channels of the `_choice`, which have one rate."""
        raise NotImplementedError

    def _tracks(self) -> list[Track]:
        choice = self._choice
        if choice is None:
            return super()._tracks()
        if self._others is None:
            with reading(self.name):
                self._others = [self._other_track(choice, indices) for indices in choice.others]
        return [Track(self, choice.places_of(choice.leads)), *self._others]

    def _other_track(self, choice: LeadChoice, indices: list[int]) -> Track:
        source = self._open_channels(indices)
        rate = self._corrected_rate(source)
        source.signal = replace(source.signal, rate=rate, start_time=self.signal.start_time, comments=())
        if not self._gives_annotations:
            source._withhold_annotations()
        source._gives_annotations = False
        return Track(source, choice.places_of(indices))

    def _corrected_rate(self, source: Source) -> float:
        """Return the rate of a `source` of other channels. --rate corrects their clock as the leads'."""
        assert self._choice
        first_lead = self._choice.channels[self._choice.leads[0]]
        correction = self.signal.rate / first_lead.rate
        return source.signal.rate * correction

    def _damage_of_others(self) -> str | None:
        for track in self._others or ():
            if damage := track.source.damage():
                return damage
        return None

    def close(self) -> None:
        super().close()
        for track in self._others or ():
            track.source.close()

    def __iter__(self) -> Iterator[Block]:
        if self._choice and self._others is None and not self._has_checked_leads:
            self._choice.check_leads_alone()
            self._has_checked_leads = True
        return self._blocks()

    def _blocks(self) -> Iterator[Block]:
        with reading(self.name):
            annotations: list[Annotation] = []
            if self._gives_annotations:
                annotations = sorted(self._stored_annotations(), key=by_sample)
            for block in numbered(self.signal, self._pieces()):
                if not len(block):
                    continue
                # The first block also takes the annotations before the recording, and the last those after.
                start = None if block.start == 0 else block.start
                end = None if block.end == self.length else block.end
                inside = within(annotations, start, end)
                if inside:
                    block = replace(block, annotations=inside)
                yield block

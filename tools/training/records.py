"""Annotated recordings, as the monitor's scoring and training read them."""

import csv
import zlib
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from streamcoder import Annotation, Block, Settings, read
from streamcoder.codec.header import Profile
from streamcoder.monitor import Finding, Monitor
from streamcoder.monitor.classifier import Classifiers
from tools.recordings import data_folder, round_trip

BEATS = "NLRBAaJSVrFejnE/fQ"
FOLDS = 5
NEIGHBOURS = 16  # beats
STEADY = 0.03  # the share by which one interval differs from the next
ALARM_SECONDS = 75  # of a record of Challenge 2015, up to its alarm at 300 s
ALARM_RATE, SOUNDING_SECONDS = 250, 12  # an alarm is sounded by an event that reaches into the last seconds
WHOLE_RHYTHMS = {"ludb/35": "(AFL", "ludb/38": "(AFIB", "ludb/44": "(AFIB", "ludb/8": "(AFIB"}  # as for PACED
PACED = ("ludb/8", "ludb/34", "ludb/45")  # by the comments in their headers
SAME_PATIENT = {"mitdb/202": "mitdb/201", "other/800": "svdb/800", "other/data_101_6": "cpsc2021/data_101"}
# Every fourth patient of these is reported apart. Aim no choice of features, sizes or constants at them.
PARTLY_KEPT_APART = ("svdb", "qtdb", "cpsc2019", "cpsc2021", "cinc2011")

Span = tuple[int, int]
Samples = NDArray[np.int64]


class Rhythm(IntEnum):
    """What is known of a moment."""

    UNKNOWN = 0
    PLAIN = 1  # any rhythm but those below, with or without noise
    AF = 2
    FLUTTER = 3  # of the atria
    NOT_VENTRICULAR = 4  # one of those three
    NOT_VF = 5
    VT = 6
    VF = 7  # or ventricular flutter
    VT_OR_VF = 8  # vfdb calls much fibrillation VT
    QUIET = 9
    RACING = 10  # narrow beats, too fast for the monitor
    NEARLY_RACING = 11


ATRIAL = Rhythm.AF, Rhythm.FLUTTER  # which `af` stands for


_RHYTHMS = {"(AFIB": Rhythm.AF, "(AFL": Rhythm.FLUTTER, "(VT": Rhythm.VT, "(VFL": Rhythm.VF}
_VFDB_RHYTHMS = {"(VT": Rhythm.VT_OR_VF, **dict.fromkeys(["(VF", "(VFL", "(VFIB"], Rhythm.VF)}
_VFDB_RHYTHMS |= dict.fromkeys(["(N", "(AFIB", "(PM", "(B", "(SVTA"], Rhythm.NOT_VENTRICULAR)
# Where a database marks no rhythms, or not all.
_USUAL_RHYTHMS = {"cudb": Rhythm.NOT_VF}
_USUAL_RHYTHMS |= dict.fromkeys(["svdb", "cpsc2019", "cinc2011"], Rhythm.NOT_VENTRICULAR)


@dataclass(frozen=True)
class Record:
    """`symbols` has each beat's label, or ? if that is unknown. Only where `marked` are all beats listed.

    `rhythm` and `marked` have a value for each sample. `verdict` is the label of a whole short record.
    """

    name: str  # with its database, as in mitdb/101
    block: Block
    beats: Samples
    symbols: NDArray[np.str_]
    rhythm: NDArray[np.int8]
    marked: NDArray[np.bool_]
    verdict: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        return self.block.signal.rate

    def spans(self, *rhythms: Rhythm) -> list[Span]:
        return spans_where(np.isin(self.rhythm, rhythms))

    def between(self, start: int, end: int) -> "Record":
        """With its samples numbered from 0 again."""
        inside = (start <= self.beats) & (self.beats < end)
        block = Block(self.block.signal, 0, self.block.counts[start:end])
        labels = (
            self.beats[inside] - start,
            self.symbols[inside],
            self.rhythm[start:end],
            self.marked[start:end],
        )
        return Record(self.name, block, *labels)

    def at_rate(self, rate: float) -> "Record":
        """The same samples, played faster or slower."""
        return replace(self, block=Block(replace(self.block.signal, rate=rate), 0, self.block.counts))

    def lead(self, index: int) -> "Record":
        return replace(self, block=_only(self.block, [index]))

    def decoded(self, profile: str, quality: str | None = None) -> "Record":
        """As `profile` gives it, at the default quality unless another is named."""
        settings = Settings(quality=cast(Any, quality), profile=cast(Profile, profile))
        blocks = round_trip([self.block], self.block.signal, settings)
        counts = np.concatenate([block.counts for block in blocks])
        return replace(self, block=Block(self.block.signal, 0, counts))

    def findings(self, classifiers: Classifiers | None = None) -> list[Finding]:
        monitor = Monitor(self.block.signal, self.name, classifiers=classifiers)
        return monitor.feed(self.block) + monitor.finish()


def _only(block: Block, leads: list[int]) -> Block:
    signal = replace(block.signal, leads=tuple(block.signal.leads[index] for index in leads))
    return Block(signal, 0, block.counts[:, leads])


def names_in(database: str) -> list[str]:
    if database in ("alarms", "af2017"):
        return [f"{database}/{name}" for name in _verdicts(database)]
    pattern = "*.qrs" if database == "afdb" else "*.hea"
    return [f"{database}/{path.stem}" for path in sorted((data_folder() / database).glob(pattern))]


def patient_of(name: str) -> str:
    """Where patients are not known, each record counts as one."""
    if name.startswith("nstdb"):
        return "mitdb/118"
    if name.startswith("cpsc2021"):  # data_PATIENT_RECORD
        return name.rpartition("_")[0]
    return SAME_PATIENT.get(name, name)


@cache
def _number_of(name: str) -> int:
    """The place of a record's patient among those of the database."""
    patient = patient_of(name)
    database = patient.partition("/")[0]
    if database in ("alarms", "af2017", "other"):
        return zlib.crc32(name.encode())
    return list(dict.fromkeys(map(patient_of, names_in(database)))).index(patient)


def fold_of(name: str) -> int:
    return _number_of(name) % FOLDS


def is_kept_apart(name: str) -> bool:
    return patient_of(name).startswith(PARTLY_KEPT_APART) and _number_of(name) % 4 == 1


@cache
def _verdicts(database: str) -> dict[str, tuple[str, ...]]:
    with (data_folder() / database / "labels.csv").open(newline="") as file:
        return {name: tuple(verdict) for name, *verdict in list(csv.reader(file))[1:]}


def read_record(name: str) -> Record:
    database, _, stem = name.partition("/")
    block = read(data_folder() / name)
    verdict = _verdicts(database)[stem] if database in ("alarms", "af2017") else ()
    if database == "alarms" and len(block) > ALARM_SECONDS * block.signal.rate:  # as PhysioNet has it
        block = block.between((300 - ALARM_SECONDS) * ALARM_RATE, 300 * ALARM_RATE)
        block = _only(block, [i for i, lead in enumerate(block.signal.leads) if lead.counts_per_mv])
    marks = [one for one in block.annotations if one.annotator == ("ii" if database == "ludb" else "atr")]
    beats = [one for one in marks if one.label in BEATS and one.label]
    samples = np.array([one.sample for one in beats], int)
    symbols = np.array([one.label for one in beats], "U1")
    if name in WHOLE_RHYTHMS:
        marks.append(Annotation(0, label="+", text=WHOLE_RHYTHMS[name]))
    rhythm = rhythm_of(database, marks, len(block), verdict)
    if database == "svdb":
        _infer_rhythm(rhythm, samples, symbols)
    marked = np.full(len(block), len(beats) > 0) & (rhythm != Rhythm.VF)
    if database in ("cudb", "ludb", "cpsc2019"):
        symbols[:] = "/" if name in PACED else "?"
    if database == "ludb":  # its first and last beats are not annotated
        marked[: samples[0] - 50] = marked[samples[-1] + 50 :] = False
    return Record(name, Block(block.signal, 0, block.counts), samples, symbols, rhythm, marked, verdict)


def rhythm_of(
    database: str, marks: list[Annotation], length: int, verdict: tuple[str, ...] = ()
) -> NDArray[np.int8]:
    whole = {"A": Rhythm.AF, "N": Rhythm.PLAIN, "O": Rhythm.PLAIN, "~": Rhythm.NOT_VENTRICULAR}
    if database == "af2017":
        return np.full(length, whole[verdict[0]], np.int8)
    if database == "alarms":
        alarm = verdict[0]
        true = verdict[1] == "1"
        known = Rhythm.NOT_VF if true or "Fib" in alarm else Rhythm.NOT_VENTRICULAR
        return np.full(
            length, Rhythm.UNKNOWN if true and alarm.startswith(("Vent", "Asys")) else known, np.int8
        )
    usual = _USUAL_RHYTHMS.get(database, Rhythm.PLAIN)
    rhythm = np.full(length, usual, np.int8)
    for mark in marks:
        if database == "vfdb" and mark.label == "+":
            rhythm[mark.sample :] = _VFDB_RHYTHMS.get(mark.text, Rhythm.UNKNOWN)
        elif mark.label in ("[", "]", "+"):
            rhythm[mark.sample :] = Rhythm.VF if mark.label == "[" else _RHYTHMS.get(mark.text, usual)
    return rhythm


def _infer_rhythm(rhythm: NDArray[np.int8], beats: Samples, symbols: NDArray[np.str_]) -> None:
    """svdb marks no rhythms. But the atria do not fibrillate where beats are steady, or are labelled S."""
    changes = np.abs(np.diff(np.log(np.diff(beats)), prepend=0, append=0))
    for first in range(0, len(beats) - NEIGHBOURS, NEIGHBOURS // 2):
        near = slice(first, first + NEIGHBOURS)
        if (symbols[near] == "S").any() or np.quantile(changes[near], 0.4) < STEADY:
            rhythm[beats[first] : beats[first + NEIGHBOURS]] = Rhythm.PLAIN
    for first, end in spans_where(symbols == "V"):
        if end - first >= 3:
            rhythm[beats[first] : beats[end - 1]] = Rhythm.NOT_VF


def read_intervals(name: str) -> tuple[Samples, NDArray[np.int8]]:
    """The beats of a record of afdb, at 250 Hz, and the rhythm at each sample."""
    import wfdb

    beats, rhythms = (wfdb.rdann(str(Path(data_folder(), name)), annotator) for annotator in ("qrs", "atr"))
    pairs = zip(rhythms.sample.tolist(), rhythms.aux_note, strict=True)
    marks = [Annotation(sample, label="+", text=text.strip("\0")) for sample, text in pairs]
    return beats.sample, rhythm_of("afdb", marks, beats.sample[-1] + 1)


def spans_where(is_inside: NDArray[np.bool_]) -> list[Span]:
    edges = np.flatnonzero(np.diff(is_inside, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def within(samples: Samples, spans: list[Span]) -> NDArray[np.bool_]:
    inside = np.zeros(len(samples), bool)
    for start, end in spans:
        inside |= (start <= samples) & (samples < end)
    return inside

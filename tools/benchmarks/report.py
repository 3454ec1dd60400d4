"""Scores the report's figures against those of the annotations, on signals decoded at the default quality.

Run it from the checkout, with STREAMCODER_DATA set: python -m tools.benchmarks.report [--folds FOLDER]
"""

import argparse
import logging
import multiprocessing
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcoder.monitor.classifier import Classifiers, trained_classifiers
from streamcoder.monitor.findings import Label
from streamcoder.monitor.watcher import Observation
from streamcoder.record import RecordingRecord
from streamcoder.record.runs import find_runs
from streamcoder.record.spool import SampleSpool
from streamcoder.views.holter.figures import RATE_INTERVALS, SHORTEST_RUN, HolterFigures
from streamcoder.views.holter.summary import summarise
from tools.benchmarks.measuring import table
from tools.benchmarks.monitor import CLASSES
from tools.recordings import data_folder
from tools.training.records import Record, fold_of, is_kept_apart, names_in, read_record

DATABASES = ("mitdb", "svdb")
COUNTS = ("beats", "V", "S", "V couplets", "V runs", "S couplets", "S runs")
EXTREMES = ("longest interval", "least rate", "greatest rate")
TOLERANCE = 0.1
FEW = 2  # by which a small count may be off
UNREADABLE = -1  # the subtype of WFDB's noise label, where the annotators could read no lead

Figures = dict[str, float]


def reported(record: Record, classifiers: Classifiers) -> Figures:
    signal = record.block.signal
    with RecordingRecord(record.name, SampleSpool(signal, 0)) as kept:
        findings = record.findings(classifiers)
        kept.add(Observation(record.name, signal, record.block.end, block=record.block, findings=findings))
        summary = summarise(record.name, HolterFigures(kept))
    figures = {"beats": summary["beats"]["total"]}
    for label, word in [("V", "ventricular"), ("S", "supraventricular")]:
        figures[label] = summary["beats"][label]
        figures[f"{label} couplets"] = summary[word]["couplets"]
        figures[f"{label} runs"] = summary[word]["runs"]
    figures["longest interval"] = summary["longest_pause"]["seconds"] or 0
    figures["least rate"] = summary["heart_rate"]["min"] or 0
    figures["greatest rate"] = summary["heart_rate"]["max"] or 0
    return figures


def annotated(record: Record) -> Figures:
    """The same figures. An interval counts unless it has flutter in it, or time that nobody could read."""
    figures: Figures = {"beats": len(record.beats)}
    for label in ("V", "S"):
        beats: list[tuple[int, Label]] = []
        for sample, symbol in zip(record.beats.tolist(), record.symbols, strict=True):
            beats.append((sample, label if symbol in CLASSES[label] else "N"))
        lengths = [run.beats for run in find_runs(beats, label, record.rate)]
        figures[label] = sum(lengths)
        figures[f"{label} couplets"] = lengths.count(2)
        figures[f"{label} runs"] = sum(length >= SHORTEST_RUN for length in lengths)

    unmarked = np.cumsum(~record.marked | _unreadable(record))
    counts = np.diff(unmarked[record.beats]) == 0
    intervals = np.diff(record.beats) / record.rate
    is_whole = sliding_window_view(counts, RATE_INTERVALS).all(axis=1)
    rates = 60 / sliding_window_view(intervals, RATE_INTERVALS).mean(axis=1)[is_whole]
    return figures | dict(zip(EXTREMES, (intervals[counts].max(), rates.min(), rates.max()), strict=True))


def _unreadable(record: Record) -> np.ndarray:
    import wfdb

    marks = wfdb.rdann(str(data_folder() / record.name), "atr")
    is_unreadable = np.zeros(len(record.block), bool)
    for sample, symbol, subtype in zip(marks.sample, marks.symbol, marks.subtype, strict=True):
        if symbol == "~":
            is_unreadable[sample:] = subtype == UNREADABLE
    return is_unreadable


def compare(folds: Path | None, name: str) -> tuple[Figures, Figures]:
    logging.disable(logging.WARNING)  # of unknown scales
    classifiers = trained_classifiers(folds / f"{fold_of(name)}.npz") if folds else trained_classifiers()
    record = read_record(name)
    return reported(record.decoded("adaptive"), classifiers), annotated(record)


def agrees(key: str, ours: float, theirs: float) -> bool:
    allowed = TOLERANCE * theirs
    if key in COUNTS:
        allowed = max(allowed, FEW)
    return abs(ours - theirs) <= allowed


def rows(pairs: dict[str, tuple[Figures, Figures]]) -> Iterator[list[str]]:
    groups = [[name for name in pairs if name.startswith(database)] for database in DATABASES]
    groups.append(list(filter(is_kept_apart, pairs)))
    for key in (*COUNTS, *EXTREMES):
        cells = [key]
        for names in groups:
            right = sum(agrees(key, pairs[name][0][key], pairs[name][1][key]) for name in names)
            cells.append(f"{right} of {len(names)}")
        totals = [f"{sum(pair[side][key] for pair in pairs.values()):,}" for side in (0, 1)]
        yield [*cells, " against ".join(totals) if key in COUNTS else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=Path, metavar="FOLDER", help="from tools.training.monitor --folds")
    parser.add_argument("--each", action="store_true", help="print each figure that is off")
    options = parser.parse_args()
    names = [name for database in DATABASES for name in names_in(database)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        pairs = dict(zip(names, pool.imap(partial(compare, options.folds), names), strict=True))
    for name, (ours, theirs) in pairs.items() if options.each else ():
        for key in ours:
            if not agrees(key, ours[key], theirs[key]):
                print(f"{name}: {key} {ours[key]:g} against {theirs[key]:.4g}")
    title = f"Records whose figure is within {TOLERANCE:.0%} of the annotations', or a count within {FEW}"
    table(title, ["", *DATABASES, "kept apart", "in all"], rows(pairs))


if __name__ == "__main__":
    main()

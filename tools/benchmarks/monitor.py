"""Scores the monitor against the annotations of mitdb, nstdb and vfdb.

Run it from the checkout, with STREAMCODER_DATA set: python -m tools.benchmarks.monitor [--folds 5]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from wfdb.processing import compare_annotations

from streamcoder.monitor import Beat, Event, Finding
from streamcoder.monitor.classifier import Classifiers
from tools.training.monitor import MATCH_SECONDS, Lesson, gather_lessons, teach
from tools.training.records import Record, Span, records, within

CALM_RECORDS = ("101", "112", "115", "117", "122")
ALARMS = ("pause", "shape", "fast", "no_signal")
EPISODE_SECONDS = 10

Run = Callable[[Record], list[Finding]]


def f1(hits: int, false: int, missed: int) -> str:
    return (
        f"{2 * hits / max(2 * hits + false + missed, 1):.4f} ({hits} found, {false} false, {missed} missed)"
    )


def ended(findings: list[Finding], *kinds: str) -> list[Event]:
    return [
        each for each in findings if isinstance(each, Event) and each.end is not None and each.kind in kinds
    ]


def count_beats(record: Record, findings: list[Finding]) -> Counter[str]:
    """Matches of all beats and of ventricular ones (V and E), outside flutter."""
    beats = [each for each in findings if isinstance(each, Beat)]
    samples, ectopic = np.array([beat.sample for beat in beats]), np.array([beat.ectopic for beat in beats])
    kept = ~within(samples, record.fibrillation)
    samples, ectopic = samples[kept], ectopic[kept]
    matches = compare_annotations(record.beats, samples, round(MATCH_SECONDS * record.rate))
    symbols = np.full(len(samples), "")
    symbols[matches.matched_test_inds] = record.symbols[matches.matched_ref_inds]
    hits = np.isin(symbols[ectopic], ["V", "E"]).sum()
    return Counter(
        hits=matches.tp,
        false=matches.fp,
        missed=matches.fn,
        v_hits=hits,
        v_false=ectopic.sum() - hits,
        v_missed=np.isin(record.symbols, ["V", "E"]).sum() - hits,
        v_fusion=np.isin(symbols[ectopic], ["F", "Q"]).sum(),
    )


def noise_shares(record: Record, findings: list[Finding]) -> tuple[float, float]:
    """The shares of an nstdb record's noisy and clean time that lie in a `noise` event of any lead."""
    samples = np.arange(len(record.block))
    seconds = samples / record.rate
    noisy = (seconds > 300) & ((seconds - 300) % 240 < 120)
    flagged = within(samples, [(event.start, event.end or 0) for event in ended(findings, "noise")])
    return flagged[noisy].mean(), flagged[~noisy].mean()


def episode_delays(record: Record, findings: list[Finding]) -> dict[Span, float]:
    """Seconds from each long episode's start until `shape` or `fast` was raised; 0 if one was still open."""
    events = ended(findings, "shape", "fast")
    return {
        (start, end): min(
            (max(event.raised - start, 0) / record.rate for event in events if (event.end or 0) > start),
            default=np.inf,
        )
        for start, end in record.fibrillation
        if end - start >= EPISODE_SECONDS * record.rate
    }


def score_mitdb(profile: str, cache: Path | None, run: Run) -> None:
    total: Counter[str] = Counter()
    alarms = 0
    for record in records("mitdb", profile, cache):
        findings = run(record)
        total.update(counts := count_beats(record, findings))
        alarms += len(ended(findings, *ALARMS)) * (record.name in CALM_RECORDS)
        events = Counter(event.kind for event in ended(findings, *ALARMS, "slow", "noise"))
        print(
            f"  {record.name}  beats: {counts['false']:3} false {counts['missed']:3} missed  "
            f"ventricular: {counts['v_hits']:3} found {counts['v_false']:3} false "
            f"{counts['v_missed']:3} missed  "
            + ", ".join(f"{count} {kind}" for kind, count in sorted(events.items()))
        )
    hits, false, missed = total["v_hits"], total["v_false"], total["v_missed"]
    print("beat F1", f1(total["hits"], total["false"], total["missed"]))
    print("ventricular F1", f1(hits, false, missed))
    print("  with fusion and unclassified beats left out", f1(hits, false - total["v_fusion"], missed))
    print(f"alarms on {', '.join(CALM_RECORDS)}: {alarms}")


def score_nstdb(profile: str, cache: Path | None, run: Run) -> None:
    for record in records("nstdb", profile, cache):
        findings = run(record)
        noisy, clean = noise_shares(record, findings)
        alarms = len(ended(findings, *ALARMS))
        print(f"{record.name}: flagged {noisy:.1%} of noisy and {clean:.1%} of clean time; {alarms} alarms")


def score_vfdb(profile: str, cache: Path | None, run: Run) -> None:
    delays: list[float] = []
    for record in records("vfdb", profile, cache):
        for (start, _), delay in episode_delays(record, run(record)).items():
            print(f"  {record.name}  episode at {start / record.rate:.0f} s: raised after {delay:.1f} s")
            delays.append(delay)
    in_time = sum(delay <= EPISODE_SECONDS for delay in delays)
    print(f"episodes raised within {EPISODE_SECONDS} s: {in_time} of {len(delays)}")


def cross_validated(lessons: list[tuple[str, Lesson]], folds: int) -> Run:
    """Runs each record with networks that were taught without it. 201 and 202 are one patient."""

    def patient(name: str) -> str:
        return name[:3].replace("202", "201")

    patients = sorted({patient(name) for name, _ in lessons})
    classifiers: dict[str, Classifiers] = {}
    for fold in range(folds):
        held_out = patients[fold::folds]
        taught = teach([lesson for name, lesson in lessons if patient(name) not in held_out])
        classifiers.update(dict.fromkeys(held_out, taught))
    return lambda record: record.findings(classifiers[patient(record.name)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--profile", nargs="+", choices=["plain", "adaptive", "original"], default=["plain", "adaptive"]
    )
    parser.add_argument(
        "--folds", type=int, help="cross-validate by patient, in place of the shipped networks"
    )
    parser.add_argument("--cache", type=Path, help="a folder in which to keep decoded records")
    options = parser.parse_args()
    run = cross_validated(gather_lessons(options.cache), options.folds) if options.folds else Record.findings
    for profile in options.profile:
        print(f"== {profile}")
        for score in (score_mitdb, score_nstdb, score_vfdb):
            score(profile, options.cache, run)


if __name__ == "__main__":
    main()

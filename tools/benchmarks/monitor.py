"""Scores the monitor against the annotations of mitdb, nstdb, cudb, vfdb, afdb and two challenges.

Run it from the checkout, with STREAMCODER_DATA set: python -m tools.benchmarks.monitor [--folds FOLDER]
"""

import argparse
import multiprocessing
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from wfdb.processing import compare_annotations

from streamcoder.monitor import Beat, Event, Finding
from streamcoder.monitor.classifier import Classifiers, trained_classifiers
from tools.benchmarks.measuring import table
from tools.training.lessons import MATCH_SECONDS, follow_intervals
from tools.training.records import (
    ALARM_SECONDS,
    SOUNDING_SECONDS,
    Record,
    Rhythm,
    Span,
    fold_of,
    names_in,
    read_intervals,
    read_record,
    within,
)

CALM_RECORDS = [f"mitdb/{number}" for number in (101, 112, 115, 117, 122)]
ALARMS = ("vf", "vt", "af", "pause")
SOUNDED_BY = {"Asystole": ["pause"], "Bradycardia": ["slow", "pause"], "Tachycardia": ["fast", "vt"]}
EPISODE_SECONDS = 10
CLASSES = {"V": "VE", "S": "AaJS", "Q": "/"}

Counts = Counter[str]


def ended(findings: list[Finding], *kinds: str) -> list[Event]:
    return [one for one in findings if isinstance(one, Event) and one.end is not None and one.kind in kinds]


def spans_of(findings: list[Finding], *kinds: str) -> list[Span]:
    return [(event.start, event.end or 0) for event in ended(findings, *kinds)]


def count_beats(record: Record, findings: list[Finding]) -> Counts:
    """Hits, false and missed ones, of all beats and of each class, outside fibrillation and flutter."""
    beats = [one for one in findings if isinstance(one, Beat) and record.marked[one.sample]]
    samples, labels = np.array([beat.sample for beat in beats]), np.array([beat.label for beat in beats])
    matches = compare_annotations(record.beats, samples, round(MATCH_SECONDS * record.rate))
    symbols = np.full(len(samples), "")
    symbols[matches.matched_test_inds] = record.symbols[matches.matched_ref_inds]
    counts = Counter({"beat hits": matches.tp, "beat false": matches.fp, "beat missed": matches.fn})
    for label, own in CLASSES.items():
        counts[f"{label} hits"] = hits = np.isin(symbols[labels == label], list(own)).sum()
        counts[f"{label} false"] = (labels == label).sum() - hits
        counts[f"{label} missed"] = np.isin(record.symbols, list(own)).sum() - hits
    counts["fusion as V"] = np.isin(symbols[labels == "V"], ["F", "Q"]).sum()
    counts["paced as V"] = (symbols[labels == "V"] == "/").sum()
    return counts


def count_af(rhythm: np.ndarray, findings: list[Finding]) -> Counts:
    """Samples by whether they are fibrillation or flutter, and whether `af` covers them."""
    raised, true = np.zeros(len(rhythm), bool), rhythm == Rhythm.AF
    for start, end in spans_of(findings, "af"):
        raised[start:end] = True
    return Counter(
        {
            "af hits": (raised & true).sum(),
            "af": true.sum(),
            "af false": (raised & ~true).sum(),
            "no af": (~true).sum(),
        }
    )


def noise_shares(record: Record, findings: list[Finding]) -> tuple[float, float]:
    """The shares of an nstdb record's noisy and clean time that lie in a `noise` event of any lead."""
    samples = np.arange(len(record.block))
    seconds = samples / record.rate
    noisy = (seconds > 300) & ((seconds - 300) % 240 < 120)
    flagged = within(samples, spans_of(findings, "noise"))
    return flagged[noisy].mean(), flagged[~noisy].mean()


def episode_delays(record: Record, findings: list[Finding]) -> dict[Span, float]:
    """Seconds from each long fibrillation's start until `vf` or `vt` was raised; 0 if one was open."""
    events = ended(findings, "vf", "vt")
    return {
        (start, end): min(
            (max(event.raised - start, 0) / record.rate for event in events if (event.end or 0) > start),
            default=np.inf,
        )
        for start, end in record.spans(Rhythm.VF)
        if end - start >= EPISODE_SECONDS * record.rate
    }


def is_sounded(record: Record, findings: list[Finding]) -> bool:
    spans = spans_of(findings, *SOUNDED_BY.get(record.verdict[0], ["vt", "vf"]))
    return any(end > (ALARM_SECONDS - SOUNDING_SECONDS) * record.rate for _, end in spans)


def score_record(folds: Path | None, profile: str, name: str) -> Counts:
    classifiers: Classifiers = (
        trained_classifiers(folds / f"{fold_of(name)}.npz") if folds else trained_classifiers()
    )
    if (database := name.partition("/")[0]) == "afdb":
        beats, rhythm = read_intervals(name)
        return count_af(rhythm, follow_intervals(beats, classifiers).findings)
    record = read_record(name) if profile == "original" else read_record(name).decoded(profile)
    findings = record.findings(classifiers)
    counts = Counter(event.kind + " events" for event in ended(findings, *ALARMS, "gap", "slow"))
    if database == "alarms":
        counts[f"{record.verdict[0]} {record.verdict[1]} {int(is_sounded(record, findings))}"] = 1
    elif database == "af2017":
        counts.update({record.verdict[0]: 1, f"af on {record.verdict[0]}": bool(ended(findings, "af"))})
    elif database == "nstdb":
        counts["noisy"], counts["clean"] = noise_shares(record, findings)  # type: ignore[assignment]
    elif database == "mitdb":
        counts.update(count_beats(record, findings))
        counts.update(count_af(record.rhythm, findings))
        for index in (0, 1) if name in CALM_RECORDS else (1,):
            alone = record.lead(index).findings(classifiers)
            counts["calm alarms"] += len(ended(alone, *ALARMS)) * (name in CALM_RECORDS)
        counts["second pauses"] = len(ended(alone, "pause"))
        counts.update(
            {f"second {key}": count for key, count in count_beats(record, alone).items() if "beat" in key}
        )
    else:
        for (start, end), delay in episode_delays(record, findings).items():
            held = any(begun < end and start < over for begun, over in spans_of(findings, "pause"))
            counts.update({"episodes": 1, "in 10 s": delay <= 10, "in 6 s": delay <= 6, "with pause": held})
        outside = np.isin(record.rhythm, [Rhythm.NOT_VF, Rhythm.NOT_VENTRICULAR])
        counts["false vf"] = sum(outside[start:end].all() for start, end in spans_of(findings, "vf"))
        counts["hours"] = len(record.block) / record.rate / 3600  # type: ignore[assignment]
    return counts


def f1(counts: Counts, name: str, spared: int = 0) -> float:
    hits = counts[f"{name} hits"]
    return 2 * hits / max(2 * hits + counts[f"{name} false"] - spared + counts[f"{name} missed"], 1)


def rows(scores: Callable[[str], dict[str, Counts]]) -> Iterator[tuple[str, str]]:
    def total(*databases: str) -> Counts:
        return sum((counts for database in databases for counts in scores(database).values()), Counter())

    alarms = total("alarms")
    tn, fp, fn, tp = (
        sum(n for key, n in alarms.items() if key.endswith(end)) for end in ("0 0", "0 1", "1 0", "1 1")
    )
    yield "alarms: score", f"{100 * (tp + tn) / (tp + tn + fp + 5 * fn):.1f}"
    for kind in sorted({key.split()[0] for key in alarms if key[-1] in "01"}):
        tn, fp, fn, tp = (alarms[f"{kind} {end}"] for end in ("0 0", "0 1", "1 0", "1 1"))
        yield f"{kind}: true and false ones sounded", f"{tp} of {tp + fn}, {fp} of {fp + tn}"
    both = total("cudb", "vfdb")
    yield (
        "fibrillation named in 10 s, in 6 s, of all",
        f"{both['in 10 s']}, {both['in 6 s']}, {both['episodes']}",
    )
    yield "episodes with a pause", str(both["with pause"])
    yield "vf outside any episode", f"{both['false vf']} in {both['hours']:.1f} h"
    yield "cudb: gap events", str(total("cudb")["gap events"])
    handheld = total("af2017")
    yield (
        "af2017: af on A, N, O and ~",
        ", ".join(f"{handheld[f'af on {one}'] / handheld[one]:.1%}" for one in "ANO~"),
    )
    mitdb = total("mitdb")
    for name, counts in (("afdb", total("afdb")), ("mitdb", mitdb)):
        shares = counts["af hits"] / counts["af"], 1 - counts["af false"] / counts["no af"]
        yield f"{name}: sensitivity and specificity of af", "{:.1%}, {:.1%}".format(*shares)
    yield (
        "mitdb: beat F1, and on the second lead alone",
        f"{f1(mitdb, 'beat'):.4f}, {f1(mitdb, 'second beat'):.4f}",
    )
    yield "F1 of V, S and Q", ", ".join(f"{f1(mitdb, label):.3f}" for label in CLASSES)
    yield "F1 of V without fusion and unclassified beats", f"{f1(mitdb, 'V', mitdb['fusion as V']):.3f}"
    yield "paced beats called V", str(mitdb["paced as V"])
    yield "alarms on the calm records, either lead alone", str(mitdb["calm alarms"])
    for name, counts in scores("nstdb").items():
        alarms_raised = sum(counts[f"{kind} events"] for kind in ALARMS)
        yield (
            f"{name}: noisy and clean time flagged, alarms",
            f"{counts['noisy']:.1%}, {counts['clean']:.1%}, {alarms_raised}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", choices=["original", "plain", "adaptive"], default="original")
    parser.add_argument("--folds", type=Path, metavar="FOLDER", help="from tools.training.monitor --folds")
    parser.add_argument("--each", action="store_true", help="print each record's counts too")
    options = parser.parse_args()
    databases = ("alarms", "cudb", "vfdb", "af2017", "afdb", "mitdb", "nstdb")
    names = [name for database in databases for name in names_in(database)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        scores = dict(
            zip(names, pool.imap(partial(score_record, options.folds, options.profile), names), strict=True)
        )
    for name, counts in scores.items() if options.each else ():
        print(name, ", ".join(f"{key} {count:g}" for key, count in counts.items() if count))
    title = f"{'Cross-validated' if options.folds else 'The shipped networks'}, on {options.profile} signals"
    table(
        title,
        ["", "result"],
        rows(lambda database: {n: c for n, c in scores.items() if n.startswith(database)}),
    )


if __name__ == "__main__":
    main()

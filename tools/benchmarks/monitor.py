"""Scores the monitor against the annotations of each database.

Run it from the checkout, with STREAMCODER_DATA set: python -m tools.benchmarks.monitor [--folds FOLDER]
"""

import argparse
import logging
import multiprocessing
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from wfdb.processing import compare_annotations

from streamcoder.monitor import Beat, Event, Finding, Thresholds
from streamcoder.monitor.classifier import Classifiers, trained_classifiers
from tools.benchmarks.measuring import table
from tools.training.lessons import AFDB_RATE, MATCH_SECONDS, follow_intervals
from tools.training.records import (
    ALARM_SECONDS,
    ATRIAL,
    SOUNDING_SECONDS,
    Record,
    Rhythm,
    Span,
    fold_of,
    is_kept_apart,
    names_in,
    read_intervals,
    read_record,
    spans_where,
    within,
)

CALM_RECORDS = [f"mitdb/{number}" for number in (101, 112, 115, 117, 122)]
WITH_BEATS = ("mitdb", "svdb", "qtdb", "cpsc2021", "cpsc2019")
DATABASES = (*WITH_BEATS, "alarms", "cudb", "vfdb", "af2017", "afdb", "nstdb", "cinc2011")
FAST_RATES = (210, 300)  # beats a minute
CRITICAL = ("vf", "vt", "pause")
ALARMS = ("vf", "vt", "af", "pause")
SOUNDED_BY = {"Asystole": ["pause"], "Bradycardia": ["slow", "pause"], "Tachycardia": ["fast", "vt"]}
EPISODE_SECONDS = 10
CLASSES = {"V": "VE", "S": "AaJS", "Q": "/"}

Counts = Counter[str]


def ended(findings: list[Finding], *kinds: str) -> list[Event]:
    return [one for one in findings if isinstance(one, Event) and one.end is not None and one.kind in kinds]


def spans_of(findings: list[Finding], *kinds: str) -> list[Span]:
    return [(event.start, event.end or 0) for event in ended(findings, *kinds)]


def count_beats(record: Record, findings: list[Finding], within_seconds: float = MATCH_SECONDS) -> Counts:
    """Hits, false and missed ones, of all beats and of each class, outside fibrillation and flutter."""
    beats = [one for one in findings if isinstance(one, Beat) and record.marked[one.sample]]
    if not beats:
        return Counter({"beat missed": len(record.beats)})
    samples = np.array([beat.sample for beat in beats])
    labels = np.array([beat.label for beat in beats])
    matches = compare_annotations(record.beats, samples, round(within_seconds * record.rate))
    symbols = np.full(len(samples), "")
    symbols[matches.matched_test_inds] = record.symbols[matches.matched_ref_inds]
    counts = Counter({"beat hits": matches.tp, "beat false": matches.fp, "beat missed": matches.fn})
    for label, own in CLASSES.items():
        counts[f"{label} hits"] = hits = np.isin(symbols[labels == label], list(own)).sum()
        counts[f"{label} false"] = (labels == label).sum() - hits
        counts[f"{label} missed"] = np.isin(record.symbols, list(own)).sum() - hits
    counts["fusion as V"] = np.isin(symbols[labels == "V"], ["F", "Q"]).sum()
    counts["normal"] = np.isin(record.symbols, list("NLR")).sum()
    counts["normal as Q"] = np.isin(symbols[labels == "Q"], list("NLR")).sum()
    counts["paced as V"] = (symbols[labels == "V"] == "/").sum()
    return counts


def count_af(rhythm: np.ndarray, findings: list[Finding], rate: float) -> Counts:
    """Samples by whether they are fibrillation or flutter, and whether `af` covers them.

    It also counts the episodes of EPISODE_SECONDS or more that an event meets, and the events that meet none.
    """
    events = spans_of(findings, "af")
    is_raised = np.zeros(len(rhythm), bool)
    for start, end in events:
        is_raised[start:end] = True
    is_true = np.isin(rhythm, ATRIAL)
    episodes = [(start, end) for start, end in spans_where(is_true) if end - start >= EPISODE_SECONDS * rate]
    counts = {
        "af hits": (is_raised & is_true).sum(),
        "af": is_true.sum(),
        "af false": (is_raised & ~is_true).sum(),
        "no af": (~is_true).sum(),
        "af episodes": len(episodes),
        "af episodes met": sum(is_raised[start:end].any() for start, end in episodes),
        "false af events": sum(not is_true[start:end].any() for start, end in events),
    }
    return Counter(counts)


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


def unexplained_seconds(record: Record, findings: list[Finding]) -> list[float]:
    """The length of each stretch of over the pause's threshold that has no beat, and no event to say why."""
    is_explained = np.zeros(len(record.block), bool)
    for start, end in spans_of(findings, "vf", "vt", "pause", "gap", "no_signal", "noise"):
        is_explained[start:end] = True
    is_explained[[one.sample for one in findings if isinstance(one, Beat)]] = True
    lengths = [(end - start) / record.rate for start, end in spans_where(~is_explained)]
    return [seconds for seconds in lengths if seconds > Thresholds().pause]


def count_fibrillation(record: Record, findings: list[Finding]) -> Counts:
    counts: Counts = Counter()
    pauses = spans_of(findings, "pause")
    for (start, end), delay in episode_delays(record, findings).items():
        has_pause = any(begun < end and start < over for begun, over in pauses)
        counts.update({"episodes": 1, "in 10 s": delay <= 10, "in 6 s": delay <= 6, "with pause": has_pause})
    is_outside = np.isin(record.rhythm, [Rhythm.NOT_VF, Rhythm.NOT_VENTRICULAR])
    counts["false vf"] = sum(is_outside[start:end].all() for start, end in spans_of(findings, "vf"))
    is_otherwise = record.rhythm == Rhythm.NOT_VENTRICULAR
    false_vt = sum(is_otherwise[start:end].sum() for start, end in spans_of(findings, "vt"))
    counts["false vt seconds"] = round(false_vt / record.rate)
    return counts


def count_leads_alone(record: Record, classifiers: Classifiers) -> Counts:
    second = record.lead(1).findings(classifiers)
    counts = Counter({f"second {key}": count for key, count in count_beats(record, second).items()})
    if record.name in CALM_RECORDS:
        first = record.lead(0).findings(classifiers)
        counts["calm alarms"] = len(ended(first + second, *ALARMS))
    return counts


def count_hastened(record: Record, classifiers: Classifiers) -> Counts:
    """Its first minutes, played so fast that the heart rate is each of the FAST_RATES."""
    part = record.between(0, round(300 * record.rate))
    own_rate = 60 * record.rate / np.quantile(np.diff(part.beats), 0.1)
    counts: Counts = Counter()
    for heart_rate in FAST_RATES:
        hastened = part.at_rate(record.rate * heart_rate / own_rate)
        findings = hastened.findings(classifiers)
        beats = count_beats(hastened, findings, MATCH_SECONDS / 2)
        counts.update({f"{heart_rate} {key}": count for key, count in beats.items()})
        counts[f"{heart_rate} critical"] = len(ended(findings, *CRITICAL))
    return counts


def score(record: Record, classifiers: Classifiers) -> Counts:
    database = record.name.partition("/")[0]
    findings = record.findings(classifiers)
    counts = Counter(event.kind + " events" for event in ended(findings, *ALARMS, "gap", "slow"))
    counts["records"] = 1
    counts["seconds"] = round(len(record.block) / record.rate)
    counts["critical records"] = bool(ended(findings, *CRITICAL))
    counts["unexplained"] = len(unexplained_seconds(record, findings))
    if database == "alarms":
        counts[f"{record.verdict[0]} {record.verdict[1]} {int(is_sounded(record, findings))}"] = 1
    if database == "af2017":
        counts.update({record.verdict[0]: 1, f"af on {record.verdict[0]}": bool(ended(findings, "af"))})
    if database == "nstdb":
        counts["noisy"], counts["clean"] = noise_shares(record, findings)  # type: ignore[assignment]
    if database in WITH_BEATS:
        counts.update(count_beats(record, findings))
    if database in ("mitdb", "cpsc2021"):
        counts.update(count_af(record.rhythm, findings, record.rate))
    if database == "mitdb":
        counts.update(count_leads_alone(record, classifiers))
    if record.name in CALM_RECORDS:
        counts.update(count_hastened(record, classifiers))
    if database in ("cudb", "vfdb"):
        counts.update(count_fibrillation(record, findings))
    return counts


def score_record(folds: Path | None, profile: str, name: str) -> Counts:
    logging.disable(logging.WARNING)  # of unknown scales
    classifiers = trained_classifiers(folds / f"{fold_of(name)}.npz") if folds else trained_classifiers()
    if name.startswith("afdb"):
        beats, rhythm = read_intervals(name)
        return count_af(rhythm, follow_intervals(beats, classifiers).findings, AFDB_RATE)
    record = read_record(name)
    if profile != "original":
        record = record.decoded(profile)
    return score(record, classifiers)


def f1(counts: Counts, name: str) -> float:
    hits = counts[f"{name} hits"]
    return 2 * hits / max(2 * hits + counts[f"{name} false"] + counts[f"{name} missed"], 1)


def total(scores: dict[str, Counts], *databases: str) -> Counts:
    return sum((counts for name, counts in scores.items() if name.startswith(databases)), Counter())


def _accuracy(counts: Counts, name: str, digits: int) -> str:
    """Sensitivity, precision and F1."""
    hits = counts[f"{name} hits"]
    true = hits + counts[f"{name} missed"]
    if not true:
        return ""
    precision = hits / max(hits + counts[f"{name} false"], 1)
    return f"{hits / true:.{digits}%}, {precision:.{digits}%}, {f1(counts, name):.{digits + 2}f}"


def beat_rows(scores: dict[str, Counts]) -> Iterator[list[str]]:
    groups = {database: total(scores, database) for database in WITH_BEATS}
    groups["all"] = total(scores, *WITH_BEATS)
    apart = {name: counts for name, counts in scores.items() if is_kept_apart(name)}
    groups |= {f"kept apart: {database}": total(apart, database) for database in WITH_BEATS}
    groups["kept apart: all"] = total(apart, *WITH_BEATS)
    for title, counts in groups.items():
        if counts:
            paced = f"{counts['normal as Q'] / max(counts['normal'], 1):.2%}"
            classes = [_accuracy(counts, label, 1) for label in CLASSES]
            yield [title, str(counts["records"]), _accuracy(counts, "beat", 2), *classes, paced]


def alarm_rows(alarms: Counts) -> Iterator[tuple[str, str]]:
    """A key of `alarms` is the kind of alarm, whether it was true, and whether it was sounded."""

    def count(ending: str) -> int:
        return sum(number for key, number in alarms.items() if f" {key}".endswith(f" {ending.strip()}"))

    right = count("1 1") + count("0 0")
    yield "alarms: score", f"{100 * right / (right + count('0 1') + 5 * count('1 0')):.1f}"
    for kind in ["", *sorted({key.split()[0] for key in alarms if key[-1] in "01"})]:
        tn, fp, fn, tp = (count(f"{kind} {ending}") for ending in ("0 0", "0 1", "1 0", "1 1"))
        yield f"{kind or 'all'}: true and false ones sounded", f"{tp} of {tp + fn}, {fp} of {fp + tn}"


def event_rows(scores: dict[str, Counts]) -> Iterator[tuple[str, str]]:
    yield from alarm_rows(total(scores, "alarms"))
    both = total(scores, "cudb", "vfdb")
    yield (
        "fibrillation named in 10 s, in 6 s, of all",
        f"{both['in 10 s']}, {both['in 6 s']}, {both['episodes']}",
    )
    yield "episodes with a pause", str(both["with pause"])
    yield "vf outside any episode", f"{both['false vf']} in {both['seconds'] / 3600:.1f} h"
    yield "vfdb: vt over other rhythms", f"{both['false vt seconds'] / 60:.1f} min"
    yield "stretches without a beat or an event", str(total(scores, "")["unexplained"])
    strips = total(scores, "cinc2011")
    yield "cinc2011: strips with a critical event", f"{strips['critical records']} of {strips['records']}"
    calm = total(scores, "svdb", "qtdb", "cpsc2021")
    yield (
        "svdb, qtdb and cpsc2021: vf, vt and pause",
        ", ".join(str(calm[f"{one} events"]) for one in CRITICAL),
    )

    handheld = total(scores, "af2017")
    shares = [f"{handheld[f'af on {verdict}'] / handheld[verdict]:.1%}" for verdict in "ANO~"]
    yield "af2017: af on A, N, O and ~", ", ".join(shares)
    for database in ("afdb", "mitdb", "cpsc2021"):
        counts = total(scores, database)
        sensitivity = counts["af hits"] / counts["af"]
        specificity = 1 - counts["af false"] / counts["no af"]
        episodes = f"{counts['af episodes met']} of {counts['af episodes']}, {counts['false af events']}"
        title = f"{database}: sensitivity and specificity of af; episodes met, false events"
        yield title, f"{sensitivity:.1%}, {specificity:.1%}; {episodes}"

    mitdb = total(scores, "mitdb")
    yield "mitdb: beat F1 on the second lead alone", f"{f1(mitdb, 'second beat'):.4f}"
    yield "paced beats called V", str(mitdb["paced as V"])
    yield "alarms on the calm records, either lead alone", str(mitdb["calm alarms"])
    for rate in FAST_RATES:
        result = f"{f1(mitdb, f'{rate} beat'):.4f}, {mitdb[f'{rate} critical']}"
        yield f"those played at {rate} a minute: beat F1, critical events", result
    for name, counts in scores.items():
        if name.startswith("nstdb"):
            alarms = sum(counts[f"{kind} events"] for kind in ALARMS)
            result = f"{counts['noisy']:.1%}, {counts['clean']:.1%}, {alarms}"
            yield f"{name}: noisy and clean time flagged, alarms", result


def report(scores: dict[str, Counts], title: str) -> None:
    columns = ["", "records", "beats", *CLASSES, "normal called Q"]
    table(f"{title}: sensitivity, precision and F1", columns, beat_rows(scores))
    table("Events", ["", "result"], event_rows(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", choices=["adaptive", "plain", "original"], default="adaptive")
    parser.add_argument("--folds", type=Path, metavar="FOLDER", help="from tools.training.monitor --folds")
    parser.add_argument("--each", action="store_true", help="print each record's counts too")
    options = parser.parse_args()
    names = [name for database in DATABASES for name in names_in(database)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        each = pool.imap(partial(score_record, options.folds, options.profile), names)
        scores = dict(zip(names, each, strict=True))
    if options.each:
        for name, counts in scores.items():
            print(name, ", ".join(f"{key} {count:g}" for key, count in counts.items() if count))
    networks = "Cross-validated" if options.folds else "The shipped networks"
    report(scores, f"{networks}, on {options.profile} signals")


if __name__ == "__main__":
    main()

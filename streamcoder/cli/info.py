"""streamcoder info"""

import json
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime

from streamcoder.cli.describing import Facts, describe_source, describe_stream
from streamcoder.cli.options import client_options, names_publishers, source_of
from streamcoder.cli.terminal import duration, show
from streamcoder.codec.header import Bound, describe_bounds
from streamcoder.errors import UsageError
from streamcoder.signal import Signal
from streamcoder.stream.dialling import list_streams
from streamcoder.views.clock import time_text

SHOWN_GAPS = 10

Line = tuple[str, str]  # a key and its value


def run(arguments: Namespace) -> None:
    if names_publishers(arguments, arguments.source):
        _of_publisher(arguments)
        return
    with source_of(arguments) as source:
        facts = describe_source(source)
    if arguments.json:
        print(json.dumps(facts))
    else:
        gaps = _gap_lines(facts, source.signal)
        _print([*_signal_lines(facts), *_coding_lines(facts), *gaps, *_stay_lines(facts)])


def _of_publisher(arguments: Namespace) -> None:
    if len(arguments.server_key or ()) > 1:
        raise UsageError("info asks one publisher; give one --server-key")
    streams = list(map(describe_stream, list_streams(arguments.source, **client_options(arguments))))
    if arguments.json:
        print(json.dumps({"streams": streams}))
        return
    for number, facts in enumerate(streams):
        if number:
            show("")
        _print([*_signal_lines(facts), *_coding_lines(facts)])


def _print(lines: list[Line]) -> None:
    show(*(f"{key:11}{value}" for key, value in lines))


def _signal_lines(facts: Facts) -> Iterator[Line]:
    yield "name", facts["name"]
    if "rate" not in facts:
        yield "state", "its source has not opened yet"
        return
    if facts["stay"]:
        yield "stay", facts["stay"]
    rate = facts["rate"]
    samples = facts["samples"]
    yield "rate", f"{rate:.10g} Hz"
    if samples is None:
        yield "samples", "without end"
    else:
        yield "samples", f"{samples:,} ({duration(samples / rate)})"
    start = facts["start_time"]
    if first := facts.get("first"):
        yield "first", f"sample {first}, at {duration(first / rate)} of its stream"
        if start:
            start += " (of sample 0)"
    if start:
        yield "start", start
    for index in range(len(facts["leads"])):
        yield f"lead {index}", _lead_text(facts, index)
    if count := facts.get("annotations"):
        yield "labels", "1 annotation" if count == 1 else f"{count:,} annotations"
    for comment in facts.get("comments", []):
        yield "comment", comment


def _lead_text(facts: Facts, index: int) -> str:
    text = f"{facts['leads'][index]}: "
    if gain := facts["gains"][index]:
        text += f"{gain:g} counts a {facts['units'][index]}, baseline {facts['baselines'][index]:g}"
    else:
        text += "scale unknown"
    if "prefiltering" in facts and facts["prefiltering"][index]:
        text += f"; {facts['prefiltering'][index]}"
    return text


def _coding_lines(facts: Facts) -> Iterator[Line]:
    if "profile" in facts:
        bounds = describe_bounds(Bound(**bound) for bound in facts["bounds"])
        segments = f"segments of {facts['dictionary']['segment']} samples"
        yield "coding", f"{facts['profile']}, {bounds}, {segments}"
        yield "format", f"version {facts['format_version']}"
    if "bytes" in facts:
        yield "size", f"{facts['bytes']:,} bytes"


def _stay_lines(facts: Facts) -> Iterator[Line]:
    for number, stay in enumerate(facts.get("stays", [])):
        began = _local_time(stay["start"])
        time = f"since {began}"
        if stay["end"]:
            time = f"{began} to {_local_time(stay['end'])}"
        yield "" if number else "stays", f"{stay['id']:12}  {time}  {stay['subject'] or '(no subject)'}"


def _local_time(text: str) -> str:
    return f"{datetime.fromisoformat(text).astimezone():%Y-%m-%d %H:%M:%S}"


def _gap_lines(facts: Facts, signal: Signal) -> Iterator[Line]:
    """And the notes, which come last."""
    gaps = facts["gaps"]
    for gap in gaps[:SHOWN_GAPS]:
        place = f"samples {gap['start']} to {gap['end']}"
        if len(gap["leads"]) < len(facts["leads"]):
            place += f" in lead {', '.join(map(str, gap['leads']))}"
        length = duration((gap["end"] - gap["start"]) / signal.rate)
        yield "gap", f"{place}: {gap['cause']} ({length} from {time_text(signal, gap['start'], True)})"
    if len(gaps) > SHOWN_GAPS:
        yield "", f"and {len(gaps) - SHOWN_GAPS} more; --json lists all"
    for note in facts["notes"]:
        yield "note", note

"""streamcoder info"""

import json
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from streamcoder.api.sources import open_source
from streamcoder.cli.batch import FailureCount, run_on_folder
from streamcoder.cli.describing import Facts, describe_source, describe_stream
from streamcoder.cli.folders import is_folder_of_recordings, recordings_in
from streamcoder.cli.options import client_options, names_publishers, refuse, source_of, source_options
from streamcoder.cli.terminal import duration, show
from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.signal import Signal
from streamcoder.stream.dialling import list_streams
from streamcoder.views.clock import time_text

SHOWN_GAPS = 10

Line = tuple[str, str]  # a key and its value


def run(arguments: Namespace) -> None:
    if names_publishers(arguments, arguments.source):
        _of_publisher(arguments)
        return
    if is_folder_of_recordings(arguments.source):
        _of_folder(arguments)
        return
    refuse(arguments, ("workers", "scheduler"), "is for a folder of recordings")
    with source_of(arguments) as source:
        facts = describe_source(source)
    if arguments.json:
        print(json.dumps(facts))
    else:
        gaps = _gap_lines(facts, source.signal)
        notes = [("note", note) for note in facts["notes"]]
        _print([*_signal_lines(facts), *_coding_lines(facts), *gaps, *notes, *_stay_lines(facts)])


def _of_folder(arguments: Namespace) -> None:
    recordings = list(recordings_in(arguments.source).items())
    failures = FailureCount()
    with run_on_folder(partial(_describe, source_options(arguments)), recordings, arguments) as results:
        for (name, _), facts in results:
            failures.add(name, facts)
            if isinstance(facts, StreamcoderError):
                continue
            show(json.dumps({"recording": name} | facts) if arguments.json else _one_line(name, facts))
    failures.conclude()


def _describe(options: dict[str, Any], recording: tuple[str, Path]) -> Facts:
    with open_source(recording[1], **options) as source:
        return describe_source(source)


def _one_line(name: str, facts: Facts) -> str:
    length = duration(facts["samples"] / facts["rate"])
    parts = [f"{length} of {', '.join(facts['leads'])} at {facts['rate']:g} Hz"]
    if others := [channel["name"] for channel in facts["channels"] if not channel["is_lead"]]:
        parts.append(f"also {', '.join(others)}")
    if facts["start_time"]:
        parts.append(f"from {facts['start_time'][:19]}")
    if "bytes" in facts:
        parts.append(f"{facts['bytes']:,} bytes, {facts['promise']}")
    if facts["gaps"]:
        parts.append(f"{len(facts['gaps'])} gap(s)")
    return f"{name}: {'; '.join(parts)}"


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
    for channel in facts.get("channels", []):
        if not channel["is_lead"]:
            yield "channel", _channel_text(channel)
    if count := facts.get("annotations"):
        yield "labels", "1 annotation" if count == 1 else f"{count:,} annotations"
    for comment in facts.get("comments", []):
        yield "comment", comment


def _lead_text(facts: Facts, index: int) -> str:
    scale = _scale_text(facts["gains"][index], facts["baselines"][index], facts["units"][index])
    remarks = []
    if "channels" in facts:
        remarks = _remarks([channel for channel in facts["channels"] if channel["is_lead"]][index])
    return "; ".join([f"{facts['leads'][index]}: {scale}", *remarks])


def _channel_text(channel: Facts) -> str:
    scale = _scale_text(channel["gain"], channel["baseline"], channel["unit"])
    parts = [f"{channel['name']}: {channel['rate']:.10g} Hz, {scale}", *_remarks(channel)]
    if channel["promise"] and channel["rounded_to"] is None:
        parts.append(channel["promise"])
    return "; ".join(parts)


def _scale_text(gain: float | None, baseline: float, unit: str) -> str:
    if gain is None:
        return "scale unknown"
    return f"{gain:g} counts a {unit}, baseline {baseline:g}"


def _remarks(channel: Facts) -> list[str]:
    remarks = [text for text in (channel["transducer"], channel["prefiltering"]) if text]
    if step := channel["rounded_to"]:
        remarks.append(f"rounded to steps of {step:g} {channel['unit']}")
    return remarks


def _coding_lines(facts: Facts) -> Iterator[Line]:
    if "profile" in facts:
        segments = f"segments of {facts['dictionary']['segment']} samples"
        yield "coding", f"{facts['profile']}, {facts['promise']}, {segments}"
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
    gaps = facts["gaps"]
    for gap in gaps[:SHOWN_GAPS]:
        place = f"samples {gap['start']} to {gap['end']}"
        if len(gap["leads"]) < len(facts["leads"]):
            place += f" in lead {', '.join(map(str, gap['leads']))}"
        length = duration((gap["end"] - gap["start"]) / signal.rate)
        began = time_text(signal, gap["start"], with_day=True)
        yield "gap", f"{place}: {gap['cause']} ({length} from {began})"
    if len(gaps) > SHOWN_GAPS:
        yield "", f"and {len(gaps) - SHOWN_GAPS} more; --json lists all"

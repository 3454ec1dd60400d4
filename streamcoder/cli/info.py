"""streamcoder info"""

import json
from argparse import Namespace
from collections.abc import Iterator

from streamcoder.api.describing import Facts, describe_source, describe_stream
from streamcoder.cli.options import client_options, names_publishers, source_of
from streamcoder.cli.terminal import duration, show
from streamcoder.codec.header import Bound, describe_bounds
from streamcoder.errors import UsageError
from streamcoder.signal import Signal
from streamcoder.stream.connection import list_streams
from streamcoder.views.clock import time_text

SHOWN_GAPS = 10


def info(arguments: Namespace) -> None:
    signal = None
    if names_publishers(arguments, arguments.source):
        if len(arguments.server_key or ()) > 1:
            raise UsageError("info asks one publisher; give one --server-key")
        described = list(map(describe_stream, list_streams(arguments.source, **client_options(arguments))))
        facts: Facts = {"streams": described}
    else:
        with source_of(arguments) as source:
            described = [facts := describe_source(source)]
            signal = source.signal
    if arguments.json:
        print(json.dumps(facts))
        return
    for number, one in enumerate(described):
        show(*[""] * bool(number), *(f"{key:11}{value}" for key, value in _lines(one, signal)))


def _lines(facts: Facts, signal: Signal | None) -> Iterator[tuple[str, str]]:
    yield "name", facts["name"]
    if "rate" not in facts:
        yield "state", "its source has not opened yet"
        return
    rate, samples = facts["rate"], facts["samples"]
    yield "rate", f"{rate:.10g} Hz"
    yield "samples", "without end" if samples is None else f"{samples:,} ({duration(samples / rate)})"
    if first := facts.get("first"):
        yield "first", f"sample {first}, at {duration(first / rate)} of its stream"
    if facts["start_time"]:
        yield "start", facts["start_time"] + " (of sample 0)" * bool(first)
    for index, (name, gain) in enumerate(zip(facts["leads"], facts["gains"], strict=True)):
        scale = gain and f"{gain:g} counts a {facts['units'][index]}, baseline {facts['baselines'][index]:g}"
        filters = facts["prefiltering"][index] if "prefiltering" in facts else ""
        yield f"lead {index}", f"{name}: {scale or 'scale unknown'}" + f"; {filters}" * bool(filters)
    if count := facts.get("annotations"):
        yield "labels", f"{count:,} annotation{'s' * (count > 1)}"
    for comment in facts.get("comments", []):
        yield "comment", comment
    if "profile" in facts:
        bounds = describe_bounds(Bound(**bound) for bound in facts["bounds"])
        segments = f"segments of {facts['dictionary']['segment']} samples"
        yield "coding", f"{facts['profile']}, {bounds}, {segments}"
        yield "format", f"version {facts['format_version']}"
    if "bytes" in facts:
        yield "size", f"{facts['bytes']:,} bytes"
    for gap in facts.get("gaps", [])[:SHOWN_GAPS]:
        some = len(gap["leads"]) < len(facts["leads"])
        leads = f" in lead {', '.join(map(str, gap['leads']))}" * some
        assert signal
        when = f"{duration((gap['end'] - gap['start']) / rate)} from {time_text(signal, gap['start'], True)}"
        yield "gap", f"samples {gap['start']} to {gap['end']}{leads}: {gap['cause']} ({when})"
    if len(facts.get("gaps", [])) > SHOWN_GAPS:
        yield "", f"and {len(facts['gaps']) - SHOWN_GAPS} more; --json lists all"
    for note in facts.get("notes", []):
        yield "note", note

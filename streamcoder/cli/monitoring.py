"""streamcoder monitor and demo"""

import contextlib
import json
import math
from argparse import Namespace
from collections import deque
from operator import itemgetter
from pathlib import Path

from streamcoder.api.demonstration import Demonstration, Summary
from streamcoder.api.inputs import Excerpt
from streamcoder.api.reporting import Reporter, check_outputs, save_rows
from streamcoder.api.subscribing import Subscription, subscribe
from streamcoder.api.surveying import is_folder_of_recordings, plan_survey, survey
from streamcoder.api.watching import observe
from streamcoder.block import Block
from streamcoder.cli.display import on_page, print_json, print_live, print_review
from streamcoder.cli.options import (
    client_options,
    given,
    names_publishers,
    settings_of,
    source_of,
    source_options,
)
from streamcoder.cli.terminal import say, show, stay_up
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Thresholds
from streamcoder.source import Source
from streamcoder.stream.producer import parse_speed
from streamcoder.views.holter.summary import Json, as_line


def monitor(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    if len(arguments.endpoints) == 1 and is_folder_of_recordings(arguments.endpoints[0]):
        return _monitor_folder(arguments, thresholds)
    _refuse(arguments, ("workers", "scheduler"), "is for a folder of recordings")
    with _open(arguments) as source:
        recording = source if isinstance(source, Source) else None
        finite = recording is not None and not (recording.live or recording.endless)
        speed = parse_speed(arguments.speed or ("max" if finite and not arguments.http else 1))
        at_once, stays_up = finite and speed == math.inf, finite and bool(arguments.http)
        display = print_json if arguments.json else print_review if at_once else print_live
        policy = OutputPolicy.of(recording, arguments.force)
        with (
            Reporter(arguments.report, arguments.annotations, policy, stays_up) as reporter,
            on_page(
                arguments.http, reporter.noting(observe(source, thresholds, speed)), lambda: reporter.study
            ) as observations,
        ):
            try:
                display(observations)
            except BrokenPipeError:
                if at_once and reporter.paths:  # nobody reads the lines, but the files are still wanted
                    deque(observations, maxlen=0)
                stays_up = False
            except BaseException:
                if not at_once:  # what went by live does not come again
                    reporter.save()
                raise
            reporter.save()
            if stays_up:
                stay_up("the recording has ended")
    return None


def _monitor_folder(arguments: Namespace, thresholds: Thresholds) -> None:
    folder = arguments.endpoints[0]
    names_publishers(arguments, folder)  # which refuses their options
    _refuse(
        arguments, ("http", "speed", "annotations", "start", "end"), "is for one recording, and not a folder"
    )
    tasks = plan_survey(folder, source_options(arguments), thresholds)
    outputs = {Path(name).resolve() for name in arguments.report}
    if taken := next((task for task in tasks if task.path.resolve() in outputs), None):
        raise UsageError(f"{taken.name} would be read as a recording; put the report outside {folder}")
    policy = OutputPolicy((Path(folder), *(task.path for task in tasks)), lasting=True, force=arguments.force)
    check_outputs(arguments.report, policy)
    summaries: list[Json] = []
    with contextlib.closing(survey(tasks, arguments.workers, arguments.scheduler)) as results:
        for summary in filter(None, results):
            summaries.append(summary)
            if "error" in summary:
                say(f"error: {summary['name']}: {summary['error']}")
            with contextlib.suppress(*[BrokenPipeError] * bool(outputs)):  # the files are still wanted
                if arguments.json or "error" not in summary:
                    show(json.dumps(summary) if arguments.json else as_line(summary))
    for path in arguments.report:
        save_rows(path, folder, sorted(summaries, key=itemgetter("name")), policy)
    if failed := sum("error" in summary for summary in summaries):
        raise DataError(f"{failed} of {len(summaries)} recordings failed")


def _refuse(arguments: Namespace, options: tuple[str, ...], reason: str) -> None:
    for option in options:
        if getattr(arguments, option) is not None:
            raise UsageError(f"--{option} {reason}; drop it")


def _open(arguments: Namespace) -> Source | Subscription[Block]:
    if names_publishers(arguments, *arguments.endpoints):
        options = client_options(arguments) | {"since": arguments.start, "until": arguments.end}
        return subscribe(*arguments.endpoints, name=arguments.name, **options)
    if len(arguments.endpoints) > 1:
        raise UsageError("give either endpoints such as tcp://127.0.0.1:5556, or a single file")
    with contextlib.ExitStack() as on_failure:
        source = on_failure.enter_context(source_of(arguments, arguments.endpoints[0]))
        part = Excerpt(source, arguments.start, arguments.end) if arguments.start or arguments.end else source
        on_failure.pop_all()
        return part


def demo(arguments: Namespace) -> None:
    seconds = (600 if arguments.http else 30) if arguments.seconds is None else arguments.seconds
    demonstration = Demonstration(seconds, parse_speed(arguments.speed), settings_of(arguments))
    with on_page(arguments.http, demonstration) as observations:
        say(f"{seconds:g} s of simulated ECG, through ZeroMQ to decoder and monitor")
        try:
            print_live(observations)
        finally:
            if demonstration.summary.samples:
                _print_summary(demonstration.summary)


def _print_summary(summary: Summary) -> None:
    sparsity = f"{summary.samples / summary.atoms:.1f} samples an atom" if summary.atoms else "no atoms"
    print(f"\nsamples   {summary.samples:,} received, within {summary.bound}")
    print(f"error     at worst {summary.rms:.2f} µV RMS and {summary.peak:.0f} µV peak")
    print(f"sparsity  {sparsity}")
    print(f"bits      {summary.bits / summary.samples:.2f} a sample")
    print(f"monitor   {summary.tally}")

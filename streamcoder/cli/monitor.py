"""streamcoder monitor"""

import contextlib
import math
from argparse import Namespace
from collections import deque
from collections.abc import Iterable

from streamcoder.api.excerpts import Excerpt
from streamcoder.api.subscribing import Subscription, subscribe
from streamcoder.api.watching import observe
from streamcoder.block import Block
from streamcoder.cli.display import on_page, print_json, print_live, print_review
from streamcoder.cli.folders import is_folder_of_recordings
from streamcoder.cli.options import client_options, given, names_publishers, refuse, source_of
from streamcoder.cli.reporting import Reporter
from streamcoder.cli.surveying import survey_folder
from streamcoder.cli.terminal import stay_up
from streamcoder.cli.warnings import kept_warnings
from streamcoder.errors import UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Observation
from streamcoder.record import Provenance
from streamcoder.source import Source
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    first, *others = arguments.endpoints
    if not others and is_folder_of_recordings(first):
        names_publishers(arguments, first)  # which refuses their options
        refuse(
            arguments,
            ("http", "speed", "annotations", "start", "end"),
            "is for one recording, and not a folder",
        )
        survey_folder(first, arguments, thresholds)
    else:
        refuse(arguments, ("workers", "scheduler"), "is for a folder of recordings")
        with kept_warnings() as warnings, _open(arguments) as source:
            _monitor(source, arguments, thresholds, warnings)


def _monitor(
    source: Source | Subscription[Block], arguments: Namespace, thresholds: Thresholds, warnings: list[str]
) -> None:
    def provenance_of(stream: str) -> Provenance:
        if isinstance(source, Source):
            return Provenance(source.quality, warnings)
        return Provenance(source._quality_of(stream), warnings)

    own_source = source if isinstance(source, Source) else None
    is_recording = own_source is not None and not (own_source.live or own_source.endless)
    stays_up = is_recording and bool(arguments.http)
    if arguments.speed:
        speed = parse_speed(arguments.speed)
    elif is_recording and not arguments.http:
        speed = math.inf
    else:
        speed = 1.0
    at_once = is_recording and speed == math.inf

    policy = OutputPolicy.of(own_source, arguments.force)
    reporter = Reporter(
        arguments.report, arguments.annotations, arguments.tables, policy, thresholds, provenance_of, stays_up
    )
    with reporter:
        noted = reporter.noting(observe(source, thresholds, speed))
        with on_page(arguments.http, arguments.insecure, noted, reporter.record) as observations:
            try:
                _print(observations, arguments.json, at_once)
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


def _print(observations: Iterable[Observation], as_json: bool, at_once: bool) -> None:
    if as_json:
        print_json(observations)
    elif at_once:
        print_review(observations)
    else:
        print_live(observations)


def _open(arguments: Namespace) -> Source | Subscription[Block]:
    if names_publishers(arguments, *arguments.endpoints):
        options = client_options(arguments) | {"since": arguments.start, "until": arguments.end}
        return subscribe(*arguments.endpoints, name=arguments.name, **options)
    if len(arguments.endpoints) > 1:
        raise UsageError("give either endpoints such as tcp://127.0.0.1:5556, or a single file")
    with contextlib.ExitStack() as on_failure:
        source = on_failure.enter_context(source_of(arguments, arguments.endpoints[0]))
        if arguments.start or arguments.end:
            source = Excerpt(source, arguments.start, arguments.end)
        on_failure.pop_all()
        return source

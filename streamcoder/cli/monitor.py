"""streamcoder monitor"""

import math
from argparse import Namespace
from collections import deque

from streamcoder.api.reporting import Reporter
from streamcoder.api.subscribing import Subscription, subscribe
from streamcoder.api.watching import observe
from streamcoder.cli.display import print_json, print_live, print_review, served_page
from streamcoder.cli.options import client_options, given, names_publishers, source_of
from streamcoder.errors import UsageError
from streamcoder.monitor import Thresholds
from streamcoder.source import Source
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    with _open(arguments) as source:
        reporter = Reporter(
            arguments.report, arguments.annotations, source if isinstance(source, Source) else None
        )
        finite = isinstance(source, Source) and not (source.live or source.endless)
        speed = parse_speed(arguments.speed or ("max" if finite and not arguments.http else 1))
        at_once = finite and speed == math.inf
        display = print_json if arguments.json else print_review if at_once else print_live
        with served_page(arguments.http) as page:
            observations = reporter.noting(observe(source, thresholds, page, speed))
            try:
                display(observations)
            except BrokenPipeError:
                if at_once and reporter.paths:  # nobody reads the lines, but the files are still wanted
                    deque(observations, maxlen=0)
            except BaseException:
                if not at_once:  # what went by live does not come again
                    reporter.save()
                raise
        reporter.save()


def _open(arguments: Namespace) -> Source | Subscription:
    if names_publishers(arguments, *arguments.endpoints):
        return subscribe(
            *arguments.endpoints, name=arguments.name, since=arguments.since, **client_options(arguments)
        )
    if len(arguments.endpoints) > 1:
        raise UsageError("give either endpoints such as tcp://127.0.0.1:5556, or a single file")
    return source_of(arguments, arguments.endpoints[0])

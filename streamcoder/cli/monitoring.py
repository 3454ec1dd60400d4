"""streamcoder monitor and demo"""

import contextlib
import math
from argparse import Namespace
from collections import deque

from streamcoder.api.demonstration import Demonstration, Summary
from streamcoder.api.inputs import Excerpt
from streamcoder.api.reporting import Reporter
from streamcoder.api.subscribing import Subscription, subscribe
from streamcoder.api.watching import observe
from streamcoder.cli.display import on_page, print_json, print_live, print_review
from streamcoder.cli.options import client_options, given, names_publishers, settings_of, source_of
from streamcoder.cli.terminal import say
from streamcoder.errors import UsageError
from streamcoder.monitor import Thresholds
from streamcoder.source import Source
from streamcoder.stream.producer import parse_speed


def monitor(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    with _open(arguments) as source:
        recording = source if isinstance(source, Source) else None
        reporter = Reporter(arguments.report, arguments.annotations, recording)
        finite = recording is not None and not (recording.live or recording.endless)
        speed = parse_speed(arguments.speed or ("max" if finite and not arguments.http else 1))
        at_once = finite and speed == math.inf
        display = print_json if arguments.json else print_review if at_once else print_live
        with on_page(arguments.http, reporter.noting(observe(source, thresholds, speed))) as observations:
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

"""streamcoder publish, subscribe and keygen"""

import json
from argparse import Namespace

from streamcoder.api import publishing
from streamcoder.api.outputs import check_capture, check_target
from streamcoder.api.saving import PLACEHOLDER, Saver
from streamcoder.api.subscribing import Subscription
from streamcoder.block import Block
from streamcoder.cli.options import client_options, settings_of, source_of
from streamcoder.cli.terminal import show
from streamcoder.errors import UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor.findings import Finding
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.keys import generate_keys
from streamcoder.stream.producer import parse_speed
from streamcoder.stream.protocol import Request
from streamcoder.stream.subscriber import Subscriber


def publish(arguments: Namespace) -> None:
    settings, speed = settings_of(arguments), parse_speed(arguments.speed)
    same_names = ("name", "wait_for", "history", "linger", "key", "allow", "insecure", "pub")
    options = {name: getattr(arguments, name) for name in same_names}
    publishing.publish(source_of(arguments), arguments.bind, settings, speed=speed, **options)


def subscribe(arguments: Namespace) -> None:
    if arguments.findings and arguments.output == "-":
        raise UsageError("the findings and the samples cannot both go to standard output; give -o a file")
    if arguments.output:
        policy = OutputPolicy.of(None, arguments.force)
        check_target(arguments.output.replace(PLACEHOLDER, "stream"), policy, arguments.clock_time)
        if PLACEHOLDER not in arguments.output:
            check_capture(arguments.output, policy)
    wish = Request.subscription(arguments.start, arguments.end, arguments.annotations, arguments.findings)
    with Subscriber(arguments.endpoints, arguments.name, wish, **client_options(arguments)) as subscriber:
        if arguments.output:
            return Saver(subscriber, arguments.output, arguments.clock_time, policy).run(_print_finding)
        for item in Subscription[Block | Finding](subscriber):
            if not isinstance(item, Block):
                _print_finding(item.as_json())
            elif not arguments.findings:
                _print_block(item)
        return None


def _print_finding(finding: FindingObject) -> None:
    print(json.dumps(finding, default=repr), flush=True)


def _print_block(block: Block) -> None:
    ratios = "  ".join(map("{} {:.1f}".format, block.signal.names, block.sr))
    what = f"sr  {ratios}" if block.gap is None else f"gap  {block.gap}"
    show(f"{block.stream}  {block.start}:{block.end}  {what}")
    for annotation in block.annotations:
        show(f"{block.stream}  {annotation.sample}  annotation  {annotation._words}")


def keygen(arguments: Namespace) -> None:
    public, secret = generate_keys(arguments.name)
    print(f"{public}: give this to the other side\n{secret}: keep this to yourself")

"""streamcoder subscribe"""

import json
from argparse import Namespace

from streamcoder.api.outputs import check_capture, check_target
from streamcoder.api.subscribing import Subscription
from streamcoder.block import Block
from streamcoder.cli.options import client_options
from streamcoder.cli.saving import PLACEHOLDER, STAY_PLACEHOLDER, Saver
from streamcoder.cli.terminal import show
from streamcoder.errors import UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor.findings import Finding
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.protocol import Request
from streamcoder.stream.subscriber import Subscriber


def run(arguments: Namespace) -> None:
    output = arguments.output
    policy = OutputPolicy.of(None, arguments.force)
    if arguments.findings and output == "-":
        raise UsageError("the findings and the samples cannot both go to standard output; give -o a file")
    if output:
        example = output.replace(PLACEHOLDER, "stream").replace(STAY_PLACEHOLDER, "stay")
        check_target(example, policy, arguments.clock_time)
        if example == output:
            check_capture(output, policy)

    wish = Request.subscription(arguments.start, arguments.end, arguments.annotations, arguments.findings)
    with Subscriber(arguments.endpoints, arguments.name, wish, **client_options(arguments)) as subscriber:
        if output:
            Saver(subscriber, output, arguments.clock_time, policy).run(_print_finding)
            return
        for item in Subscription[Block | Finding](subscriber):
            if not isinstance(item, Block):
                _print_finding(item.as_json())
            elif not arguments.findings:
                _print_block(item)


def _print_finding(finding: FindingObject) -> None:
    print(json.dumps(finding, default=repr), flush=True)


def _print_block(block: Block) -> None:
    if block.gap is None:
        ratios = [f"{name} {sr:.1f}" for name, sr in zip(block.signal.names, block.sr, strict=False)]
        content = "  ".join(["sr", *ratios])
    else:
        content = f"gap  {block.gap}"
    show(f"{block.stream}  {block.start}:{block.end}  {content}")
    for annotation in block.annotations:
        show(f"{block.stream}  {annotation.sample}  annotation  {annotation._words}")

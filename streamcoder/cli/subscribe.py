"""streamcoder subscribe"""

from argparse import Namespace

from streamcoder.api.saving import check_output, save
from streamcoder.api.subscribing import Subscription
from streamcoder.cli.options import client_options
from streamcoder.cli.terminal import show
from streamcoder.stream.subscriber import Subscriber


def run(arguments: Namespace) -> None:
    if arguments.output:
        check_output(arguments.output)
    with Subscriber(
        arguments.endpoints, arguments.name, arguments.since, **client_options(arguments)
    ) as subscriber:
        if arguments.output:
            return save(subscriber, arguments.output)
        for block in Subscription(subscriber):
            ratios = "  ".join(
                f"{name} {sr:.1f}" for name, sr in zip(block.signal.names, block.sr, strict=True)
            )
            what = f"sr  {ratios}" if block.gap is None else f"gap  {block.gap}"
            show(f"{block.stream}  {block.start}:{block.end}  {what}")
        return None

"""streamcoder demo"""

from argparse import Namespace

from streamcoder.api.demonstration import Demonstration, Summary
from streamcoder.cli.display import print_live, served_page
from streamcoder.cli.options import settings_of
from streamcoder.cli.terminal import say
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    seconds = (600 if arguments.http else 30) if arguments.seconds is None else arguments.seconds
    with served_page(arguments.http) as page:
        demonstration = Demonstration(seconds, parse_speed(arguments.speed), settings_of(arguments), page)
        say(f"{seconds:g} s of simulated ECG, through ZeroMQ to decoder and monitor")
        try:
            print_live(demonstration)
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

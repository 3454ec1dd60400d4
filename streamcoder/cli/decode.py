"""streamcoder decode"""

from argparse import Namespace

from streamcoder.api.reading import decode
from streamcoder.cli.options import source_of


def run(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        decode(source, arguments.output, arguments.start, arguments.end)

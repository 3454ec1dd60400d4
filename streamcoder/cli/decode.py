"""streamcoder decode"""

from argparse import Namespace

from streamcoder.api.inputs import Excerpt
from streamcoder.api.reading import write_out
from streamcoder.cli.options import source_of
from streamcoder.errors import DataError


def run(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        part = Excerpt(source, arguments.start, arguments.end)
        write_out(part, arguments.output, arguments.clock_time, arguments.name, arguments.force)
        if damage := part.damage():
            raise DataError(f"{damage}; what could be read is in the output")

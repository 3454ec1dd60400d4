"""streamcoder serve"""

import contextlib
from argparse import Namespace

from streamcoder.daemon.config import load_config
from streamcoder.daemon.service import serve
from streamcoder.errors import DataError, LinkError


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.insecure)
    # A source that is absent now must not keep the others from starting: the daemon goes on trying it.
    tolerated = () if arguments.check else (DataError, LinkError)
    for stream in config.streams:
        with contextlib.suppress(*tolerated):
            stream.try_out()
    if arguments.check:
        print(f"{arguments.config} is valid: {len(config.streams)} streams at {config.bind}")
    else:
        serve(config)

"""streamcoder view"""

import contextlib
from argparse import Namespace

from streamcoder.api.sources import open_source
from streamcoder.api.viewing import Viewing
from streamcoder.cli.options import given, source_of, source_options
from streamcoder.cli.terminal import say, stay_up
from streamcoder.errors import LinkError, StreamcoderError
from streamcoder.monitor import Thresholds
from streamcoder.views.web.server import WebServer
from streamcoder.views.web.state import PageState

USUAL_ADDRESS = "127.0.0.1:8080"


def view(arguments: Namespace) -> None:
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        thresholds, original = Thresholds(**given(arguments, Thresholds)), None
        if arguments.against:  # the options describe the file that was encoded
            original = stack.enter_context(source_of(arguments, arguments.against))
            source = open_source(arguments.source, leads=arguments.lead)
        else:
            source = open_source(arguments.source, **source_options(arguments))
        stack.enter_context(source)
        viewing = stack.enter_context(Viewing(source, original, arguments.start, arguments.end, thresholds))
        server = stack.enter_context(_server(arguments.http, viewing.page))
        say(f"the page is at {server.url}")
        try:
            viewing.analyse()
        except StreamcoderError as error:
            if viewing.study.end == viewing.study.start:
                raise
            say(f"error: {error}")
        stay_up("the analysis has ended")


def _server(address: str | None, page: PageState) -> WebServer:
    if address is None:
        with contextlib.suppress(LinkError):  # another program has the port
            return WebServer(USUAL_ADDRESS, page)
    return WebServer(address or ":0", page)

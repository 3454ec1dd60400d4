"""streamcoder publish"""

from argparse import Namespace

from streamcoder.api.publishing import publish
from streamcoder.cli.options import settings_of, source_of
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    settings = settings_of(arguments)
    speed = parse_speed(arguments.speed)
    publish(
        source_of(arguments),
        arguments.bind,
        settings,
        name=arguments.name,
        speed=speed,
        wait_for=arguments.wait_for,
        history=arguments.history,
        linger=arguments.linger,
        key=arguments.key,
        allow=arguments.allow,
        insecure=arguments.insecure,
        pub=arguments.pub,
        delay=arguments.delay,
        connect=arguments.connect,
        server_key=arguments.server_key,
        spool=arguments.spool,
    )

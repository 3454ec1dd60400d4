"""streamcoder publish"""

from argparse import Namespace

from streamcoder.api.publishing import publish
from streamcoder.cli.options import settings_of, source_of
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    settings, speed = settings_of(arguments), parse_speed(arguments.speed)
    same_names = ("name", "wait_for", "history", "linger", "key", "allow", "insecure")
    options = {name: getattr(arguments, name) for name in same_names}
    publish(source_of(arguments), arguments.bind, settings, speed=speed, **options)

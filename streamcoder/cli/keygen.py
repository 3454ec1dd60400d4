"""streamcoder keygen"""

from argparse import Namespace

from streamcoder.stream.keys import generate_keys


def run(arguments: Namespace) -> None:
    public, secret = generate_keys(arguments.name)
    print(f"{public}: give this to the other side\n{secret}: keep this to yourself")

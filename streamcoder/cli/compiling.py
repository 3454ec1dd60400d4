"""streamcoder compile"""

from argparse import Namespace

from streamcoder.api.compiling import compile_all


def compile(_: Namespace) -> None:
    print(f"the kernels for this CPU are in {compile_all()}")

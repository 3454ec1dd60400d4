"""The first release as a peer, and the time of a first run."""

import io
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tools.benchmarks.measuring import STREAMCODER

COMMIT = "24c1ee0"
CHECKOUT = Path(__file__).parents[2]


def first_release(folder: Path) -> Path:
    """A checkout of it in `folder`, from git's history. Its commands run in there."""
    if not (tree := folder / COMMIT).exists():
        packed = subprocess.check_output(["git", "archive", COMMIT, "streamcoder"], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(tree, filter="data")
    return tree


def run_uncompiled(tree: Path, *words: object) -> None:
    """A command of the package in `tree`, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [*STREAMCODER, *map(str, words)], cwd=tree, env=environment, check=True, capture_output=True
        )

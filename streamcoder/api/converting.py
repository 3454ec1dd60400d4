"""Live samples to a format that is only valid once it is complete, such as EDF.

They are captured in an archive beside the output, which can be read at any moment. The output is written
from that at the end, and only then is the archive removed.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from streamcoder.api.outputs import check_room, open_sink
from streamcoder.archive import Archive
from streamcoder.formats.policy import OutputPolicy

log = logging.getLogger(__name__)


def convert_capture(
    parts: Sequence[Path], start: int, target: str | os.PathLike[str], clock_time: bool, policy: OutputPolicy
) -> list[str]:
    """Write the samples from `start` to `target`, and remove the `parts`. Returns what had no place there."""
    try:
        with Archive(parts[0]) as archive:
            signal = archive.signal
        with open_sink(target, signal, policy, clock_time) as sink:
            for part in parts:
                with Archive(part) as archive:
                    for block in archive.blocks(start):
                        check_room(target, block)
                        sink.write(block)
    except BaseException:
        say_where_kept(parts, target)
        raise
    for part in parts:
        part.unlink()
    return sink.left_out


def say_where_kept(parts: Sequence[Path], target: str | os.PathLike[str]) -> None:
    names = " and ".join(map(str, parts))
    log.warning("%s is not written; its samples are in %s, which `streamcoder decode` reads", target, names)

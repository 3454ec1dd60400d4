"""streamcoder decode"""

import re
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.api.excerpts import Excerpt
from streamcoder.api.reading import write_out
from streamcoder.api.sources import open_source
from streamcoder.cli.batch import FailureCount, run_on_folder
from streamcoder.cli.folders import (
    is_folder_of_recordings,
    looks_like_file,
    make_folder,
    output_names,
    recordings_in,
)
from streamcoder.cli.options import refuse, source_options
from streamcoder.cli.terminal import ProgressBar
from streamcoder.errors import DataError, UsageError, writing


class Conversion(NamedTuple):
    """One recording's task. `options` are for `open_source`."""

    source: str
    target: str
    options: dict[str, Any]
    start: str | None
    end: str | None
    shift_days: int
    clock_time: bool
    name: str | None
    force: bool


def run(arguments: Namespace) -> None:
    like = Conversion(
        source=arguments.source,
        target=arguments.output,
        options=source_options(arguments),
        start=arguments.start,
        end=arguments.end,
        shift_days=arguments.shift_days,
        clock_time=arguments.clock_time,
        name=arguments.name,
        force=arguments.force,
    )
    if is_folder_of_recordings(arguments.source):
        _convert_folder(like, arguments)
    else:
        refuse(arguments, ("to", "workers", "scheduler"), "is for a folder of recordings")
        convert(like)


def convert(task: Conversion) -> None:
    with open_source(task.source, **task.options) as source:
        part = Excerpt(source, task.start, task.end, task.shift_days)
        write_out(part, task.target, task.clock_time, task.name, task.force)
        if damage := part.damage():
            raise DataError(f"{damage}; what could be read is in the output")


def _convert_into_folder(task: Conversion) -> None:
    folder = Path(task.target).parent
    with writing(folder):
        make_folder(folder, like=Path(task.source).parent)
    convert(task)


def _convert_folder(like: Conversion, arguments: Namespace) -> None:
    """Each recording keeps its place below the folder."""
    if arguments.to is None:
        raise UsageError(
            f"{like.source} is a folder; name a recording in it, or add --to KIND to convert all"
        )
    refuse(arguments, ("name",), "is for one recording, and not a folder")
    output = Path(like.target)
    if not output.is_dir() and (output.exists() or looks_like_file(like.target)):
        raise UsageError(f"{like.target} is no folder; end a new folder's name in /")
    if output.resolve() == Path(like.source).resolve():
        raise UsageError("the outputs would be taken for recordings next time; give -o another folder")

    recordings = recordings_in(like.source, besides=output)
    names = output_names(list(map(Path, recordings)), f".{arguments.to}")
    if arguments.to == "hea":  # WFDB allows few signs in a record's name
        names = [name.with_stem(re.sub(r"[^-\w]", "_", name.stem, flags=re.ASCII)) for name in names]
    for name, count in Counter(names).items():
        if count > 1:
            raise UsageError(f"{count} recordings would all be written to {output / name}; rename one")
    tasks = [
        like._replace(source=str(path), target=str(output.absolute() / name))
        for path, name in zip(recordings.values(), names, strict=True)
    ]
    places = {str(path): place for place, path in recordings.items()}

    failures = FailureCount()
    with ProgressBar() as bar, run_on_folder(_convert_into_folder, tasks, arguments) as results:
        for done, (task, result) in enumerate(results, 1):
            failures.add(places[task.source], result)
            bar.show(f"{done} of {len(tasks)} recordings", done / len(tasks))
    failures.conclude()

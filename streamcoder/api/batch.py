"""Many recordings to many archives: which goes where, and the work on this machine or a Dask cluster."""

import contextlib
import threading
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from streamcoder.api.cluster import map_on_cluster
from streamcoder.api.encoding import Progress, encode_to_file, header_for
from streamcoder.api.outputs import is_archive
from streamcoder.api.rerun import Outdated, keeping, outdated
from streamcoder.api.sources import is_live, is_path, no_recordings_in, open_source, recordings_in
from streamcoder.codec import Header, Settings
from streamcoder.errors import (
    LinkError,
    OutputError,
    StreamcoderError,
    UsageError,
    reading,
    writing,
)
from streamcoder.formats.atomic import remove_drafts
from streamcoder.stream.workers import Workers

MAX_READERS = 8  # each keeps work for every core in memory


@dataclass(frozen=True)
class Job:
    source: str
    target: Path
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)  # for `open_source`
    verify: bool = False
    start_time: datetime | None = None
    in_folder: bool = False  # its target's folder is made, and a finished target is kept


@dataclass(frozen=True)
class Outcome:
    """Without an error or a header, the job was finished already."""

    job: Job
    error: StreamcoderError | None = None
    header: Header | None = None
    samples: int = 0
    size: int = 0
    left_out: tuple[str, ...] = ()
    replaced: Outdated | None = None


def plan(sources: Sequence[str], output: str, like: Job) -> list[Job]:
    """A job for each recording. A folder's recordings keep their place below it in the output folder."""
    if len(sources) > 1 and (live := next(filter(is_live, sources), None)):
        raise UsageError(f"{live} is a live source; encode it by itself")
    with writing(output):
        exists, is_folder = Path(output).exists(), Path(output).is_dir()
    if is_archive(output) and not is_folder:
        if len(sources) > 1 or _is_folder(sources[0]):
            raise UsageError(f"several recordings do not fit into {output}; give -o a folder")
        return [replace(like, source=sources[0], target=Path(output))]
    looks_like_file = output == "-" or (Path(output).suffix and not output.endswith("/"))
    if not is_folder and (exists or looks_like_file):
        raise UsageError(
            f"{output} is neither a name ending in .ecgz nor a folder; end a new folder's name in /"
        )
    places = dict(place for source in sources for place in _places(source))
    if like.start_time and len(places) > 1:
        raise UsageError("--start-time is for one recording; encode each by itself")
    stems = Counter(place.with_suffix("") for place in places.values())
    jobs = []
    for source, place in places.items():
        name = place.with_suffix("") if stems[place.with_suffix("")] == 1 else place
        jobs.append(replace(like, source=source, target=Path(output, f"{name}.ecgz"), in_folder=True))
    for target, count in Counter(job.target for job in jobs).items():
        if count > 1:
            raise UsageError(
                f"{count} recordings would all be written to {target}; name their common folder instead"
            )
    return jobs


def run_here(jobs: list[Job], workers: int | None, progress: Progress) -> Generator[Outcome, None, None]:
    """Several recordings are read at once, so that short ones keep the cores busy too."""
    abandoned = threading.Event()

    def run(job: Job) -> Outcome:
        return Outcome(job) if abandoned.is_set() else attempt(job, coders, progress)

    with Workers(workers) as coders, Workers(min(coders.count, MAX_READERS)) as readers:
        try:
            # A single job runs in this thread, which is the one that Ctrl-C reaches.
            yield from readers.map(run, jobs) if len(jobs) > 1 else map(run, jobs)
        finally:
            abandoned.set()
            remove_drafts(job.target for job in jobs if job.in_folder)


def run_on_cluster(jobs: list[Job], scheduler: str) -> Generator[Outcome, None, None]:
    """A recording is one task."""
    originals = {job.target.absolute(): job for job in jobs}
    for task, result in map_on_cluster(_attempt_alone, list(map(_with_absolute_paths, jobs)), scheduler):
        if isinstance(result, Exception):
            result = Outcome(task, LinkError(f"the cluster could not code it: {result!r}"))
        yield replace(result, job=originals[task.target])
    remove_drafts(job.target for job in jobs)


def attempt(job: Job, workers: Workers, progress: Progress | None = None) -> Outcome:
    """Whatever goes wrong comes back as the outcome, so that it cannot stop other jobs."""
    try:
        with open_source(job.source, **job.options) as source:
            header = header_for(source, job.settings, job.start_time)
            earlier = None
            if job.in_folder:
                with writing(job.target.parent):
                    job.target.parent.mkdir(parents=True, exist_ok=True)
                    exists = job.target.is_file()
                if exists and not (earlier := outdated(job.target, source, header)):
                    return Outcome(job)
            with keeping(job.target) if earlier and earlier.last_copy else contextlib.nullcontext():
                samples = encode_to_file(source, job.target, header, workers, job.verify, progress)
        return Outcome(job, None, header, samples, job.target.stat().st_size, source.left_out, earlier)
    except StreamcoderError as error:
        return Outcome(job, error)
    except Exception as error:
        return Outcome(job, OutputError(f"coding failed unexpectedly, with {error!r}"))


def _attempt_alone(job: Job) -> Outcome:
    with Workers(1) as workers:
        return attempt(job, workers)


def _with_absolute_paths(job: Job) -> Job:
    if not is_path(job.source) or is_live(job.source):
        raise UsageError(f"a cluster codes only files, and {job.source} is none; drop --scheduler")
    return replace(job, source=str(Path(job.source).absolute()), target=job.target.absolute())


def _places(source: str) -> list[tuple[str, Path]]:
    """The recordings that `source` stands for, each with its place in the output folder."""
    if not _is_folder(source):
        return [(source, Path(Path(source).name))]
    with reading(source):
        if found := recordings_in(source):
            return [(str(path), path.relative_to(source)) for path in found]
    raise no_recordings_in(source)


def _is_folder(source: str) -> bool:
    with reading(source):
        return Path(source).is_dir()

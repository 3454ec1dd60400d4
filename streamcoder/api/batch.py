"""Many recordings to many archives: which goes where, and the work on this machine or a Dask cluster."""

import contextlib
import logging
import threading
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from streamcoder.api.cluster import map_on_cluster
from streamcoder.api.encoding import Progress, encode_to_file, header_for
from streamcoder.api.folders import list_folder, no_recordings_in
from streamcoder.api.outputs import is_archive
from streamcoder.api.rerun import Verdict, judge, setting_aside
from streamcoder.api.sources import is_live, is_path, open_source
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
from streamcoder.formats.policy import OutputPolicy, permissions_like
from streamcoder.source import Source
from streamcoder.stream.workers import Workers

MAX_READERS = 8  # each keeps work for every core in memory

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: str
    target: Path
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)  # for `open_source`
    verify: bool = False
    start_time: datetime | None = None
    name: str | None = None
    force: bool = False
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
    verdict: Verdict | None = None  # on the archive that was there
    damage: str | None = None  # of the source, whose archive is written all the same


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
    places = dict(place for source in sources for place in _places(source, Path(output)))
    if like.start_time and len(places) > 1:
        raise UsageError("--start-time is for one recording; encode each by itself")
    if like.name is not None and len(places) > 1:
        raise UsageError("--name is for one recording; encode each by itself")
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
            return _archive(job, source, workers, progress)
    except StreamcoderError as error:
        return Outcome(job, error)
    except Exception as error:
        return Outcome(job, OutputError(f"coding failed unexpectedly, with {error!r}"))


def _archive(job: Job, source: Source, workers: Workers, progress: Progress | None) -> Outcome:
    header = header_for(source, job.settings, job.start_time, job.name)
    policy = OutputPolicy.of(source, job.force)
    verdict = None
    if job.in_folder:
        policy = replace(policy, lasting=False)  # here the digest tells, so no receipt is needed
        with writing(job.target.parent):
            _make_folder(job.target.parent, like=Path(job.source).parent)
            exists = job.target.is_file() and job.target.stat().st_size > 0
        policy.check_path(job.target)
        if exists and not source.live:
            verdict = judge(job.target, source, header, job.settings._has_bound, job.force)
            if not verdict.replace:
                return Outcome(job, verdict=verdict, damage=source.damage())
            policy = replace(policy, force=True)
    keeps_old = verdict and verdict.last_copy and not job.force
    with setting_aside(job.target) if keeps_old else contextlib.nullcontext():
        samples = encode_to_file(source, job.target, header, policy, workers, job.verify, progress)
    size = job.target.stat().st_size
    return Outcome(job, None, header, samples, size, source.left_out, verdict, source.damage())


def _make_folder(folder: Path, like: Path) -> None:
    """No more open than the recordings' own folder, which may be all that guards them."""
    if not folder.exists():
        _make_folder(folder.parent, like.parent)
        folder.mkdir(mode=permissions_like([like], folder.parent), exist_ok=True)


def _attempt_alone(job: Job) -> Outcome:
    with Workers(1) as workers:
        return attempt(job, workers)


def _with_absolute_paths(job: Job) -> Job:
    if not is_path(job.source) or is_live(job.source):
        raise UsageError(f"a cluster codes only files, and {job.source} is none; drop --scheduler")
    return replace(job, source=str(Path(job.source).absolute()), target=job.target.absolute())


def _places(source: str, output: Path) -> list[tuple[str, Path]]:
    """The recordings that `source` stands for, each with its place in the output folder."""
    if not _is_folder(source):
        return [(source, Path(Path(source).name))]
    with reading(source):
        listing = list_folder(Path(source))
    foreign_archives = (
        path for path in listing.archives if not path.resolve().is_relative_to(output.resolve())
    )
    passed_over = listing.passed_over | dict.fromkeys(foreign_archives, "it is an archive already")
    for path, reason in sorted(passed_over.items()):
        log.warning("%s is passed over: %s", path, reason)
    if not listing.recordings:
        raise no_recordings_in(source)
    return [(str(path), path.relative_to(source)) for path in listing.recordings]


def _is_folder(source: str) -> bool:
    with reading(source):
        return Path(source).is_dir()

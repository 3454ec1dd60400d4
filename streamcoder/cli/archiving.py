"""Many recordings to many archives: which goes where, and the work on one of them."""

import contextlib
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from streamcoder.api.encoding import Progress, encode_to_file
from streamcoder.api.excerpts import part_of
from streamcoder.api.outputs import is_archive
from streamcoder.api.planning import ArchivePlan, plan_archive
from streamcoder.api.rerun import Verdict, judge, setting_aside
from streamcoder.api.sources import is_live, is_path, open_source
from streamcoder.cli.folders import list_folder, looks_like_file, make_folder, no_recordings_in, output_names
from streamcoder.codec import Settings
from streamcoder.errors import UsageError, reading, writing
from streamcoder.formats.policy import OutputPolicy
from streamcoder.source import Source
from streamcoder.stream.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: str
    target: Path
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)  # for `open_source`
    verify: bool = False
    start: str | None = None
    end: str | None = None
    start_time: datetime | None = None
    name: str | None = None
    force: bool = False
    in_folder: bool = False  # its target's folder is made, and a finished target is kept


@dataclass(frozen=True)
class Outcome:
    """Without a plan, the job was finished already."""

    plan: ArchivePlan | None = None
    samples: int = 0
    size: int = 0
    left_out: tuple[str, ...] = ()
    verdict: Verdict | None = None  # on the archive that was there
    damage: str | None = None  # of the source, whose archive is written all the same


def plan_jobs(sources: Sequence[str], output: str, like: Job) -> list[Job]:
    """A job for each recording. A folder's recordings keep their place below it in the output folder."""
    live = next(filter(is_live, sources), None)
    if live and len(sources) > 1:
        raise UsageError(f"{live} is a live source; encode it by itself")
    with writing(output):
        exists = Path(output).exists()
        is_folder = Path(output).is_dir()
    if is_archive(output) and not is_folder:
        if len(sources) > 1 or _is_folder(sources[0]):
            raise UsageError(f"several recordings do not fit into {output}; give -o a folder")
        return [replace(like, source=sources[0], target=Path(output))]
    if not is_folder and (exists or looks_like_file(output)):
        raise UsageError(
            f"{output} is neither a name ending in .ecgz nor a folder; end a new folder's name in /"
        )
    return _plan_folder(sources, Path(output), like)


def for_cluster(job: Job) -> Job:
    """With paths that mean the same to every worker."""
    if not is_path(job.source) or is_live(job.source):
        raise UsageError(f"a cluster codes only files, and {job.source} is none; drop --scheduler")
    return replace(job, source=str(Path(job.source).absolute()), target=job.target.absolute())


def archive(job: Job, workers: Workers, progress: Progress | None = None) -> Outcome:
    with open_source(job.source, **job.options) as whole:
        source = part_of(whole, job.start, job.end)
        plan = plan_archive(source, job.settings, job.start_time, job.name, one_of_many=job.in_folder)
        policy = OutputPolicy.of(source, job.force)
        verdict = None
        if job.in_folder:
            verdict = _prepare_place(job, source, plan, policy)
            if verdict and not verdict.replace:
                return Outcome(verdict=verdict, damage=source.damage())
            # Here the digest tells what may be replaced, so no receipt is needed.
            policy = replace(policy, lasting=False, force=job.force or verdict is not None)
        with contextlib.ExitStack() as stack:
            if verdict and verdict.last_copy and not job.force:
                stack.enter_context(setting_aside(job.target))
            samples = encode_to_file(source, job.target, plan, policy, workers, job.verify, progress)
        size = job.target.stat().st_size
        return Outcome(plan, samples, size, source.left_out, verdict, source.damage())


def archive_alone(job: Job) -> Outcome:
    """As a cluster's task, which has one core."""
    with Workers(1) as workers:
        return archive(job, workers)


def _plan_folder(sources: Sequence[str], output: Path, like: Job) -> list[Job]:
    places: dict[str, Path] = {}
    for source in sources:
        places.update(_places(source, output))
    if len(places) > 1 and like.start_time:
        raise UsageError("--start-time is for one recording; encode each by itself")
    if len(places) > 1 and like.name is not None:
        raise UsageError("--name is for one recording; encode each by itself")

    jobs = []
    for source, name in zip(places, output_names(places.values(), ".ecgz"), strict=True):
        jobs.append(replace(like, source=source, target=output / name, in_folder=True))
    for target, count in Counter(job.target for job in jobs).items():
        if count > 1:
            raise UsageError(
                f"{count} recordings would all be written to {target}; name their common folder instead"
            )
    return jobs


def _places(source: str, output: Path) -> dict[str, Path]:
    """The recordings that `source` stands for, each with its place in the output folder."""
    if not _is_folder(source):
        return {source: Path(Path(source).name)}
    with reading(source):
        listing = list_folder(Path(source))
    passed_over = dict(listing.passed_over)
    for path in listing.archives:
        if not path.resolve().is_relative_to(output.resolve()):
            passed_over[path] = "it is an archive already"
    for path, reason in sorted(passed_over.items()):
        log.warning("%s is passed over: %s", path, reason)
    if not listing.recordings:
        raise no_recordings_in(source)
    return {str(path): path.relative_to(source) for path in listing.recordings}


def _prepare_place(job: Job, source: Source, plan: ArchivePlan, policy: OutputPolicy) -> Verdict | None:
    """Make the target's folder, and judge any archive that an earlier run has left there."""
    with writing(job.target.parent):
        make_folder(job.target.parent, like=Path(job.source).parent)
        exists = job.target.is_file() and job.target.stat().st_size > 0
    policy.check_path(job.target)
    if not exists or source.live:
        return None
    return judge(job.target, source, plan, job.settings._has_bound, job.force)


def _is_folder(source: str) -> bool:
    with reading(source):
        return Path(source).is_dir()

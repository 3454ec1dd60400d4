"""Many recordings to many archives, on this machine's cores or on a Dask cluster."""

import contextlib
import glob
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from streamcoder.api.encoding import Progress, encode_to_file
from streamcoder.codec import Header, Settings
from streamcoder.errors import DataError, LinkError, OutputError, StreamcoderError, UsageError
from streamcoder.extras import require
from streamcoder.formats import open_source, recordings_in
from streamcoder.formats.archive import Archive
from streamcoder.stream.workers import Workers

SCHEDULER_SECONDS = 15

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: str
    target: Path
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)  # for `open_source`
    verify: bool = False
    in_folder: bool = False  # its target's folder is made, and a finished target is kept


@dataclass(frozen=True)
class Outcome:
    job: Job
    error: str | None = None
    skipped: bool = False
    header: Header | None = None
    samples: int = 0
    size: int = 0


def plan(sources: Sequence[str], output: str, like: Job) -> list[Job]:
    """A job for each recording. A folder's recordings keep their place below it in the output folder."""
    if output.lower().endswith(".ecgz") and not Path(output).is_dir():
        if len(sources) > 1 or Path(sources[0]).is_dir():
            raise UsageError(f"several recordings do not fit into {output}; give -o a folder")
        return [replace(like, source=sources[0], target=Path(output))]
    if not Path(output).is_dir() and (Path(output).exists() or (Path(output).suffix and output[-1] != "/")):
        raise UsageError(
            f"{output} is neither a name ending in .ecgz nor a folder; end a new folder's name in /"
        )
    places: dict[str, Path] = {}
    for source in sources:
        if not Path(source).is_dir():
            places[source] = Path(Path(source).name)
        elif found := recordings_in(source):
            places |= {str(path): path.relative_to(source) for path in found}
        else:
            raise DataError(f"there are no recordings in {source}")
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


def run_here(jobs: list[Job], workers: int | None, progress: Progress | None = None) -> Iterator[Outcome]:
    """Several recordings are read at once, so that short ones keep the cores busy too."""
    with Workers(workers) as coders:
        run = partial(_run, workers=coders, progress=progress)
        if len(jobs) == 1:  # in this thread, which is the one that Ctrl-C reaches
            yield run(jobs[0])
            return
        try:
            with Workers(min(coders.count, len(jobs))) as readers:
                yield from readers.map(run, jobs)
        except KeyboardInterrupt:
            for job in jobs:
                _remove_leftovers(job.target)
            raise


def run_on_cluster(jobs: list[Job], scheduler: str) -> Iterator[Outcome]:
    """Each worker reads and writes the paths itself, so all must see the same files."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=SCHEDULER_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinkError(
            f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`"
        ) from error
    with client:
        if not client.scheduler_info()["workers"]:
            log.warning("the scheduler has no workers yet; waiting for one")
        remote = [
            replace(job, source=str(Path(job.source).absolute()), target=job.target.absolute())
            for job in jobs
        ]
        futures = dict(zip(client.map(_run_alone, remote, pure=False), jobs, strict=True))
        for future in distributed.as_completed(list(futures)):
            job = futures.pop(future)
            try:
                yield replace(future.result(), job=job)
            except Exception as error:  # the cluster lost it for good
                yield Outcome(job, f"the cluster could not code it: {error!r}")
            _remove_leftovers(job.target)


def _run_alone(job: Job) -> Outcome:
    with Workers(1) as workers:
        return _run(job, workers, None)


def _run(job: Job, workers: Workers, progress: Progress | None) -> Outcome:
    try:
        with open_source(job.source, **job.options) as source:
            header = job.settings.header(source.signal, source.name)
            if job.in_folder and _is_finished(job, header, source.length):
                return Outcome(job, skipped=True)
            if job.in_folder:
                _make_folder(job.target.parent)
            samples = encode_to_file(source, job.target, header, workers, job.verify, progress)
        return Outcome(job, header=header, samples=samples, size=job.target.stat().st_size)
    except StreamcoderError as error:
        return Outcome(job, str(error))


def _is_finished(job: Job, header: Header, length: int | None) -> bool:
    """Whether the target is whole, coded as asked, and newer than its source."""
    with contextlib.suppress(DataError, OSError), Archive(job.target) as archive:
        source = Path(job.source)
        changed = (source if source.exists() else Path(f"{source}.hea")).stat().st_mtime
        same = archive.header == header and length in (None, archive.end - archive.first)
        return archive.finished and same and job.target.stat().st_mtime >= changed
    return False


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {folder}: {error.strerror}") from error


def _remove_leftovers(target: Path) -> None:
    """The drafts of a worker that was killed."""
    for draft in target.parent.glob(f".{glob.escape(target.name)}.*.part"):
        draft.unlink(missing_ok=True)

"""streamcoder encode"""

import contextlib
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from streamcoder.cli.archiving import Job, Outcome, archive, archive_alone, for_cluster, plan_jobs
from streamcoder.cli.batch import run_batch
from streamcoder.cli.options import settings_of, source_options
from streamcoder.cli.terminal import ProgressBar, duration, say, show
from streamcoder.codec.header import describe_promises
from streamcoder.errors import DataError, NoRecordingError, StreamcoderError
from streamcoder.formats.atomic import remove_drafts
from streamcoder.source import warn_of_left_out
from streamcoder.stream.workers import Workers

# Several recordings are read at once, so that short ones keep the cores busy. But not more than this, since
# each holds enough samples in memory for all workers.
MAX_READERS = 8
ALONE = "A new option would apply to all, so name a recording alone to give it its own"
_COUNTED = re.compile(r"^[\d,]+ ([a-z ]*?)s?(?= \(|$)")  # as in "2 header comments"


def run(arguments: Namespace) -> None:
    like = Job(
        source="",
        target=Path(),
        settings=settings_of(arguments),
        options=source_options(arguments),
        verify=arguments.verify,
        start=arguments.start,
        end=arguments.end,
        start_time=arguments.start_time,
        name=arguments.name,
        force=arguments.force,
    )
    jobs = plan_jobs(arguments.sources, arguments.output, like)
    tasks = list(map(for_cluster, jobs)) if arguments.scheduler else jobs
    as_typed = {task.target: job for task, job in zip(tasks, jobs, strict=True)}
    with ProgressBar() as bar, Workers(arguments.workers) as coders:
        report = _JobReport(len(jobs), bar)
        work: Callable[[Job], Outcome] = archive_alone
        if not arguments.scheduler:
            work = partial(archive, workers=coders, progress=report.advance)
        readers = min(coders.count, MAX_READERS)
        results = run_batch(work, tasks, workers=readers, scheduler=arguments.scheduler)
        try:
            with contextlib.closing(results):
                for task, result in results:
                    report.add(as_typed[task.target], result)
        finally:
            remove_drafts(job.target for job in jobs if job.in_folder)
    report.conclude()


class _JobReport:
    """Reports each job as it ends, and the whole at the end."""

    def __init__(self, jobs: int, bar: ProgressBar) -> None:
        self._jobs = jobs
        self._bar = bar
        self._finished = 0
        self._failed = 0
        self._no_recordings = 0
        self._left_out: dict[str, tuple[str, ...]] = {}  # by source

    def advance(self, seconds: float, whole: float | None) -> None:
        if self._jobs > 1:
            self._bar.show(f"{self._finished} of {self._jobs} recordings", self._finished / self._jobs)
        elif whole:
            self._bar.show(f"{duration(seconds)} of {duration(whole)}", seconds / whole)
        else:
            self._bar.show(duration(seconds), None)

    def add(self, job: Job, result: Outcome | StreamcoderError) -> None:
        self._finished += 1
        if isinstance(result, StreamcoderError):
            self._fail(job, result)
            return
        if result.left_out:
            self._left_out[job.source] = result.left_out
        with contextlib.suppress(BrokenPipeError):  # the archives are still wanted
            show(_summary(job, result))
        if result.damage:
            self._fail(job, DataError(f"{result.damage}; what could be read is in {job.target}"))

    def conclude(self) -> None:
        self._warn_of_left_out()
        if self._failed:
            raise DataError(
                f"{self._failed} of {self._jobs} recordings failed; a rerun tries only those. {ALONE}"
            )
        if self._no_recordings == self._jobs:
            raise DataError("none of these files is a recording")

    def _fail(self, job: Job, error: StreamcoderError) -> None:
        if self._jobs == 1:
            raise error
        if isinstance(error, NoRecordingError):
            self._no_recordings += 1
            say(f"{job.source} is passed over: {error}")
        else:
            self._failed += 1
            say(f"error: {job.source}: {error}")

    def _warn_of_left_out(self) -> None:
        if len(self._left_out) <= 1:
            for source, left_out in self._left_out.items():
                warn_of_left_out(source, left_out)
            return
        # A database's records have the same kinds of thing, in differing numbers.
        kinds = [_COUNTED.sub(r"\1s", words) for left_out in self._left_out.values() for words in left_out]
        warn_of_left_out(f"{len(self._left_out)} recordings", list(dict.fromkeys(kinds)))


def _summary(job: Job, outcome: Outcome) -> str:
    if outcome.plan is None:
        line = f"{job.target}: finished already"
        if job.verify:
            line += ", so not verified now"
        if outcome.verdict and outcome.verdict.reason:
            line += f"; {outcome.verdict.reason}, unless you add --force"
        return line

    header = outcome.plan.header
    others = outcome.plan.others
    signal = header.signal
    values = outcome.samples * len(signal.leads) + sum((one.end or 0) - one.first for one in others)
    bits = 8 * outcome.size / max(values, 1)
    promise = header.promise
    names = ", ".join(signal.names)
    if others:
        leads = [channel.header.signal.leads[0] for channel in others]
        names += f" and {', '.join(lead.name for lead in leads)}"
        bounds = [channel.header.bounds[0] for channel in others]
        promise += f"; the other channels {describe_promises(leads, bounds)}"
    if job.verify:
        promise += ", verified"
    line = (
        f"{job.target}: {duration(outcome.samples / signal.rate)} of {names} in "
        f"{outcome.size:,} bytes, {bits:.3g} bits a sample ({promise})"
    )
    if outcome.verdict:
        line += f"; it replaces one {outcome.verdict.reason}"
    return line

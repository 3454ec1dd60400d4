"""streamcoder encode"""

import contextlib
from argparse import Namespace
from pathlib import Path

from streamcoder.api.batch import Job, Outcome, plan, run_here
from streamcoder.api.cluster import run_on_cluster
from streamcoder.cli.options import settings_of, source_options
from streamcoder.cli.terminal import ProgressLine, duration, say, show
from streamcoder.errors import DataError


def run(arguments: Namespace) -> None:
    like = Job("", Path(), settings_of(arguments), source_options(arguments), arguments.verify)
    jobs, progress = plan(arguments.sources, arguments.output, like), ProgressLine()
    finished = failed = 0

    def advance(seconds: float, whole: float | None) -> None:
        of_whole = f" of {duration(whole)}, {seconds / whole:.0%}" if whole else ""
        progress.show(f"{finished} of {len(jobs)} recordings" if jobs[1:] else duration(seconds) + of_whole)

    if arguments.scheduler:
        outcomes = run_on_cluster(jobs, arguments.scheduler)
    else:
        outcomes = run_here(jobs, arguments.workers, advance)
    with contextlib.closing(outcomes):
        for outcome in outcomes:
            progress.clear()
            finished += 1
            if outcome.error is None:
                with contextlib.suppress(BrokenPipeError):  # the archives are still wanted
                    show(_summary(outcome))
            elif len(jobs) == 1:
                raise outcome.error
            else:
                failed += 1
                say(f"error: {outcome.job.source}: {outcome.error}")
    if failed:
        raise DataError(f"{failed} of {len(jobs)} recordings failed; a rerun tries only those")


def _summary(outcome: Outcome) -> str:
    if outcome.header is None:
        return f"{outcome.job.target}: finished already"
    signal, bounds = outcome.header.signal, " or ".join(dict.fromkeys(map(str, outcome.header.bounds)))
    bits = 8 * outcome.size / max(outcome.samples * len(signal.leads), 1)
    return (
        f"{outcome.job.target}: {duration(outcome.samples / signal.rate)} of {', '.join(signal.names)} in "
        f"{outcome.size:,} bytes, {bits:.3g} bits a sample ({bounds}{', verified' * outcome.job.verify})"
    )

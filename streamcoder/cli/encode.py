"""streamcoder encode"""

from argparse import Namespace
from pathlib import Path

from streamcoder.api.batch import Job, Outcome, plan, run_here, run_on_cluster
from streamcoder.cli.options import settings_of, source_options
from streamcoder.cli.terminal import Progress, duration, printable, say


def run(arguments: Namespace) -> int:
    like = Job("", Path(), settings_of(arguments), source_options(arguments), arguments.verify)
    jobs, progress = plan(arguments.sources, arguments.output, like), Progress()
    finished = failed = 0

    def advance(seconds: float, whole: float | None) -> None:
        if len(jobs) > 1:
            progress.show(f"{finished} of {len(jobs)} recordings")
        else:
            progress.show(
                f"{duration(seconds)} of {duration(whole)}, {seconds / whole:.0%}"
                if whole
                else duration(seconds)
            )

    outcomes = (
        run_on_cluster(jobs, arguments.scheduler)
        if arguments.scheduler
        else run_here(jobs, arguments.workers, advance)
    )
    for outcome in outcomes:
        progress.clear()
        finished += 1
        if outcome.error:
            failed += 1
            say("streamcoder: error: " + f"{outcome.job.source}: " * (len(jobs) > 1) + outcome.error)
        else:
            print(printable(_summary(outcome)), flush=True)
    if failed and len(jobs) > 1:
        say(f"streamcoder: {failed} of {len(jobs)} recordings failed; the others are written")
    return 1 if failed else 0


def _summary(outcome: Outcome) -> str:
    if outcome.header is None:
        return f"{outcome.job.target}: finished already"
    signal, bounds = outcome.header.signal, " or ".join(dict.fromkeys(map(str, outcome.header.bounds)))
    bits = 8 * outcome.size / max(outcome.samples * len(signal.leads), 1)
    return (
        f"{outcome.job.target}: {duration(outcome.samples / signal.rate)} of {', '.join(signal.names)} in "
        f"{outcome.size:,} bytes, {bits:.3g} bits a sample ({bounds}{', verified' * outcome.job.verify})"
    )

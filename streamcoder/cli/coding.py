"""streamcoder encode, decode and model"""

import contextlib
import json
import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from streamcoder.api import reading
from streamcoder.api.batch import Job, Outcome, plan, run_here, run_on_cluster
from streamcoder.api.modelling import model_source
from streamcoder.cli.options import settings_of, source_of, source_options
from streamcoder.cli.terminal import ProgressLine, duration, say, show
from streamcoder.codec.header import describe_bounds
from streamcoder.errors import DataError
from streamcoder.source import warn_of_left_out
from streamcoder.sparse import dictionary_for
from streamcoder.views.figure import check_figure, draw_figure

ALONE = "A new option would apply to all, so name a recording alone to give it its own"


def encode(arguments: Namespace) -> None:
    settings, options = settings_of(arguments), source_options(arguments)
    like = Job("", Path(), settings, options, arguments.verify, arguments.start_time)
    jobs, progress = plan(arguments.sources, arguments.output, like), ProgressLine()
    finished = failed = 0
    left_out: dict[str, tuple[str, ...]] = {}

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
            if outcome.left_out:
                left_out[outcome.job.source] = outcome.left_out
            if outcome.error is None:
                with contextlib.suppress(BrokenPipeError):  # the archives are still wanted
                    show(_summary(outcome))
            elif len(jobs) == 1:
                raise outcome.error
            else:
                failed += 1
                say(f"error: {outcome.job.source}: {outcome.error}")
    if left_out:
        # A database's records have the same kinds of thing, in differing numbers.
        each = [words for own in left_out.values() for words in own]
        kinds = dict.fromkeys(re.sub(r"^[\d,]+ ([a-z ]*?)s?(?= \(|$)", r"\1s", words) for words in each)
        name, *others = left_out
        warn_of_left_out(*((f"{len(left_out)} recordings", list(kinds)) if others else (name, each)))
    if failed:
        raise DataError(f"{failed} of {len(jobs)} recordings failed; a rerun tries only those. {ALONE}")


def _summary(outcome: Outcome) -> str:
    if outcome.header is None:
        return f"{outcome.job.target}: finished already{', so not verified now' * outcome.job.verify}"
    signal, bounds = outcome.header.signal, describe_bounds(outcome.header.bounds)
    bits = 8 * outcome.size / max(outcome.samples * len(signal.leads), 1)
    replaced = f"; it replaces one {outcome.replaced.reason}" if outcome.replaced else ""
    return (
        f"{outcome.job.target}: {duration(outcome.samples / signal.rate)} of {', '.join(signal.names)} in "
        f"{outcome.size:,} bytes, {bits:.3g} bits a sample ({bounds}{', verified' * outcome.job.verify})"
        f"{replaced}"
    )


def decode(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        reading.decode(
            source, arguments.output, arguments.start, arguments.end, clock_time=arguments.clock_time
        )


def model(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        if arguments.plot:
            check_figure(Path(arguments.plot), source)
        shape = settings_of(arguments).shape(source.signal.rate)
        modelled = model_source(source, shape, arguments.prd, arguments.method)
    if arguments.plot:
        draw_figure(modelled, Path(arguments.plot))
    result, atoms = modelled.approximation, sum(map(len, modelled.approximation.indices))
    if arguments.json:
        facts = {"lead": modelled.signal.names[0], "atoms": atoms, "starts": modelled.starts}
        for name in ("sparsity_ratio", "prd", "local_sparsity", "local_prd", "missed"):
            facts[name] = getattr(result, name)
        print(json.dumps(facts, default=np.ndarray.tolist))
        return
    sr, prd = result.local_sparsity, result.local_prd
    size = f"{shape.length} x {len(dictionary_for(shape).columns)}"
    show(
        f"{modelled.name}, lead {modelled.signal.names[0]}: {len(sr)} segments, {atoms} atoms",
        f"dictionary      {shape.family}, levels {shape.levels[0]}:{shape.levels[-1]}, {size}",
        f"sparsity ratio  {result.sparsity_ratio:.2f} (local {sr.min():.1f} to {sr.max():.1f})",
        f"PRD             {result.prd:.3f}% (local {prd.min():.3f} to {prd.max():.3f})",
    )

"""streamcoder encode, decode and model"""

import contextlib
import json
import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcoder.api.batch import Job, Outcome, plan, run_here, run_on_cluster
from streamcoder.api.inputs import Excerpt
from streamcoder.api.modelling import model_source
from streamcoder.api.reading import write_out
from streamcoder.cli.options import settings_of, source_of, source_options
from streamcoder.cli.terminal import ProgressLine, duration, say, show
from streamcoder.codec.header import describe_bounds
from streamcoder.errors import DataError, NoRecordingError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.source import warn_of_left_out
from streamcoder.sparse import dictionary_for
from streamcoder.views.figure import check_figure, draw_figure

ALONE = "A new option would apply to all, so name a recording alone to give it its own"


def encode(arguments: Namespace) -> None:
    settings, options = settings_of(arguments), source_options(arguments)
    like = Job("", Path(), settings, options, arguments.verify, arguments.start_time)
    like = replace(like, name=arguments.name, force=arguments.force)
    jobs, progress = plan(arguments.sources, arguments.output, like), ProgressLine()
    finished = failed = no_recordings = 0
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
            error = outcome.error
            if error is None:
                with contextlib.suppress(BrokenPipeError):  # the archives are still wanted
                    show(_summary(outcome))
                if outcome.damage:
                    error = _damaged(outcome.damage, outcome.job.target)
            if error and len(jobs) == 1:
                raise error
            if isinstance(error, NoRecordingError):
                no_recordings += 1
                say(f"{outcome.job.source} is passed over: {error}")
            elif error:
                failed += 1
                say(f"error: {outcome.job.source}: {error}")
    if left_out:
        # A database's records have the same kinds of thing, in differing numbers.
        each = [words for own in left_out.values() for words in own]
        kinds = dict.fromkeys(re.sub(r"^[\d,]+ ([a-z ]*?)s?(?= \(|$)", r"\1s", words) for words in each)
        name, *others = left_out
        warn_of_left_out(*((f"{len(left_out)} recordings", list(kinds)) if others else (name, each)))
    if failed:
        raise DataError(f"{failed} of {len(jobs)} recordings failed; a rerun tries only those. {ALONE}")
    if no_recordings == len(jobs):
        raise DataError("none of these files is a recording")


def _damaged(damage: str, output: object) -> DataError:
    return DataError(f"{damage}; what could be read is in {output}")


def _summary(outcome: Outcome) -> str:
    if outcome.header is None:
        line = f"{outcome.job.target}: finished already"
        if outcome.job.verify:
            line += ", so not verified now"
        if outcome.verdict and outcome.verdict.reason:
            line += f"; {outcome.verdict.reason}, unless you add --force"
        return line
    signal, bounds = outcome.header.signal, describe_bounds(outcome.header.bounds)
    bits = 8 * outcome.size / max(outcome.samples * len(signal.leads), 1)
    replaced = f"; it replaces one {outcome.verdict.reason}" if outcome.verdict else ""
    return (
        f"{outcome.job.target}: {duration(outcome.samples / signal.rate)} of {', '.join(signal.names)} in "
        f"{outcome.size:,} bytes, {bits:.3g} bits a sample ({bounds}{', verified' * outcome.job.verify})"
        f"{replaced}"
    )


def decode(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        part = Excerpt(source, arguments.start, arguments.end)
        write_out(part, arguments.output, arguments.clock_time, arguments.name, arguments.force)
        if damage := part.damage():
            raise _damaged(damage, "the output")


def model(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        policy = OutputPolicy.of(source, arguments.force)
        if arguments.plot:
            check_figure(Path(arguments.plot), policy)
        shape = settings_of(arguments).shape(source.signal.rate)
        modelled = model_source(source, shape, arguments.prd, arguments.method)
    if arguments.plot:
        draw_figure(modelled, Path(arguments.plot), policy)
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

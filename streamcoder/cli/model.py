"""streamcoder model: the paper's model of a recording's first lead, or the atoms of all its leads."""

import json
import logging
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder.api.modelling import AtomRows, check_ends
from streamcoder.api.reading import read
from streamcoder.block import MISSING
from streamcoder.cli.options import settings_of, source_of
from streamcoder.cli.terminal import show
from streamcoder.errors import UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.parquet.writing import TableWriter
from streamcoder.formats.policy import OutputPolicy
from streamcoder.kernels import core_count
from streamcoder.source import Source
from streamcoder.sparse import Shape, approximate, dictionary_for
from streamcoder.stream.workers import Workers
from streamcoder.views.figure import Modelled, check_figure, draw_figure

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    with source_of(arguments) as source:
        policy = OutputPolicy.of(source, arguments.force)
        if arguments.plot:
            check_figure(Path(arguments.plot), policy)
        shape = settings_of(arguments).shape(source.signal.rate)
        if arguments.output:
            _write_atoms(source, shape, arguments, policy)
            return
        modelled = model_source(source, shape, arguments.prd, arguments.method)
    if arguments.plot:
        draw_figure(modelled, Path(arguments.plot), policy)
    if arguments.json:
        _print_json(modelled)
    else:
        _print_summary(modelled, shape)


def _write_atoms(source: Source, shape: Shape, arguments: Namespace, policy: OutputPolicy) -> None:
    path = Path(arguments.output)
    if path.suffix.lower() != ".parquet":
        raise UsageError(f"the atoms are written as Parquet, which {path} is not; end its name in .parquet")
    if arguments.plot and not source.repeatable:
        raise UsageError("--plot and -o each read the source; save it first, or give one of them")
    policy.check_path(path)
    policy.check_replaceable(path)
    model = AtomRows(source, shape, arguments.prd, arguments.method)
    with AtomicFile(path, policy) as output, writing(path), TableWriter(output.file, model.schema) as writer:
        for batch in model:
            writer.add(batch)
    if arguments.plot:
        modelled = model_source(source, shape, arguments.prd, arguments.method)
        draw_figure(modelled, Path(arguments.plot), policy)
    if arguments.json:
        print(json.dumps({"leads": source.signal.labels, "atoms": writer.rows}))
    else:
        show(f"{path}: {writer.rows:,} atoms of {', '.join(source.signal.labels)}")


def model_source(source: Source, shape: Shape, prd: float, method: Any) -> Modelled:
    """Approximate the stored integers. Segments that lack samples are left out, as the short last one is."""
    check_ends(source)
    block = read(source)
    length = shape.length
    count, tail = divmod(len(block), length)
    counts = block.counts[: count * length, 0].reshape(count, length)
    whole = np.flatnonzero((counts != MISSING).all(axis=1))
    if not len(whole):
        raise UsageError(f"{source.name} has no whole segment of {length} samples; use a shorter --segment")

    segments = counts[whole].astype(np.float64)
    work = partial(approximate, segments.ravel(), dictionary_for(shape), prd, core_count(), method=method)
    with Workers(1) as background:  # a kernel cannot be interrupted, but the wait for it can
        approximation = background.submit(work).result()

    if tail:
        log.warning("the last %d samples are fewer than a segment, and are left out", tail)
    if len(whole) < count:
        log.warning("%d of %d segments lack samples, and are left out", count - len(whole), count)
    if missed := len(approximation.missed):
        log.warning(
            "the target PRD %g was missed in %d of %d segments (up to %.3g), as no atom helps; "
            "add a finer level, or allow a larger --prd",
            prd,
            missed,
            len(whole),
            approximation.local_prd.max(),
        )
    return Modelled(source.name, source.signal, segments, block.start + whole * length, approximation)


def _print_json(modelled: Modelled) -> None:
    result = modelled.approximation
    facts = {
        "lead": modelled.signal.names[0],
        "atoms": sum(map(len, result.indices)),
        "starts": modelled.starts,
        "sparsity_ratio": result.sparsity_ratio,
        "prd": result.prd,
        "local_sparsity": result.local_sparsity,
        "local_prd": result.local_prd,
        "missed": result.missed,
    }
    print(json.dumps(facts, default=np.ndarray.tolist))


def _print_summary(modelled: Modelled, shape: Shape) -> None:
    result = modelled.approximation
    sr = result.local_sparsity
    prd = result.local_prd
    atoms = sum(map(len, result.indices))
    size = f"{shape.length} x {len(dictionary_for(shape).columns)}"
    show(
        f"{modelled.name}, lead {modelled.signal.names[0]}: {len(sr)} segments, {atoms} atoms",
        f"dictionary      {shape.family}, levels {shape.levels[0]}:{shape.levels[-1]}, {size}",
        f"sparsity ratio  {result.sparsity_ratio:.2f} (local {sr.min():.1f} to {sr.max():.1f})",
        f"PRD             {result.prd:.3f}% (local {prd.min():.3f} to {prd.max():.3f})",
    )

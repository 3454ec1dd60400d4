"""streamcoder model"""

import json
from argparse import Namespace
from pathlib import Path

from streamcoder.api.modelling import model_source
from streamcoder.cli.options import source_of
from streamcoder.cli.terminal import show
from streamcoder.sparse import default_shape, dictionary_for, parse_levels
from streamcoder.views.figure import check_figure, draw_figure


def run(arguments: Namespace) -> None:
    levels = parse_levels(arguments.levels) if arguments.levels else None
    with source_of(arguments) as source:
        if arguments.plot:
            check_figure(Path(arguments.plot), source)
        family = arguments.family or "CDF97"
        shape = default_shape(
            source.signal.rate, family, arguments.segment, levels, arguments.shift, arguments.cosines
        )
        modelled = model_source(source, shape, arguments.prd, arguments.method)
    if arguments.plot:
        draw_figure(modelled, Path(arguments.plot))
    result, atoms = modelled.approximation, sum(map(len, modelled.approximation.indices))
    if arguments.json:
        facts = {
            "lead": modelled.signal.names[0],
            "sparsity_ratio": result.sparsity_ratio,
            "prd": result.prd,
            "atoms": atoms,
        }
        arrays = {
            "local_sparsity": result.local_sparsity,
            "local_prd": result.local_prd,
            "starts": modelled.starts,
            "missed": result.missed,
        }
        print(json.dumps(facts | {key: values.tolist() for key, values in arrays.items()}))
        return
    sr, prd = result.local_sparsity, result.local_prd
    size = f"{shape.length} x {len(dictionary_for(shape).columns)}"
    show(
        f"{modelled.name}, lead {modelled.signal.names[0]}: {len(sr)} segments, {atoms} atoms",
        f"dictionary      {shape.family}, levels {shape.levels[0]}:{shape.levels[-1]}, {size}",
        f"sparsity ratio  {result.sparsity_ratio:.2f} (local {sr.min():.1f} to {sr.max():.1f})",
        f"PRD             {result.prd:.3f}% (local {prd.min():.3f} to {prd.max():.3f})",
    )

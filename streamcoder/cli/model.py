"""streamcoder model"""

import json
from argparse import Namespace

from streamcoder.api.modelling import draw_figure, model_source
from streamcoder.cli.options import source_of
from streamcoder.cli.terminal import printable
from streamcoder.sparse import default_shape, dictionary_for, parse_levels
from streamcoder.stream.workers import core_count


def run(arguments: Namespace) -> None:
    levels = parse_levels(arguments.levels) if arguments.levels else None
    with source_of(arguments) as source:
        family = arguments.family or "CDF97"
        shape = default_shape(
            source.signal.rate, family, arguments.segment, levels, arguments.shift, arguments.cosines
        )
        dictionary = dictionary_for(shape)
        modelled = model_source(source, dictionary, arguments.prd, arguments.method, core_count())
    if arguments.plot:
        draw_figure(modelled, arguments.plot)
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
    print(printable(f"{modelled.name}, lead {modelled.signal.names[0]}: {len(sr)} segments, {atoms} atoms"))
    size = f"{shape.length} x {len(dictionary.columns)}"
    print(f"dictionary      {shape.family}, levels {shape.levels[0]}:{shape.levels[-1]}, {size}")
    print(f"sparsity ratio  {result.sparsity_ratio:.2f} (local {sr.min():.1f} to {sr.max():.1f})")
    print(f"PRD             {result.prd:.3f}% (local {prd.min():.3f} to {prd.max():.3f})")

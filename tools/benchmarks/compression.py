"""Print the compression figures of docs/benchmarks.md. Each archive is verified against its bound."""

import argparse
import logging
import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path

import numpy as np

from streamcoder import Block, Settings, encode, read
from streamcoder.archive import Archive
from streamcoder.codec import Segment
from streamcoder.sparse import default_shape
from tools.benchmarks import peers
from tools.benchmarks.measuring import table
from tools.recordings import data_folder, held_out_records, load, records

BITS = 11  # of a MIT-BIH sample
PUBLISHED = {0.53: 23.17, 1.71: 62.5}  # Rebollo-Neira, Scientific Reports 9, 2019, on all 48 records
CURVE = (0.2, 0.35, 0.53, 0.8, 1.2, 1.71)  # the PRDs of the plot
OTHER_RATES = [
    "other/00001_lr",
    "other/800",
    "other/data_101_6",
    "vfdb/418",
    "other/00001_hr",
    "other/s0010_re",
]

DATABASES = ["mitdb", "alarms", "cudb", "vfdb", "nstdb", "af2017", "ludb"]
MOST_RECORDS = 40  # of a database
BEAT_SAMPLES = 54  # 150 ms at 360 Hz: two detections this close are the same beat


@cache
def lead_0(record: Path) -> Block:
    return load(record, 0)


def archive(block: Block, settings: Settings) -> bytes:
    return encode(block, settings=settings, verify=True)


def ratios(size: Callable[[Block], int]) -> np.ndarray:
    """The compression ratio of each MIT-BIH record's lead 0, by a coder that gives its `size` in bytes."""
    blocks = map(lead_0, records())
    return np.array([len(block) * BITS / 8 / size(block) for block in blocks])


@cache
def ours(settings: Settings) -> np.ndarray:
    return ratios(lambda block: len(archive(block, settings)))


@cache
def sz3(prd: float) -> float:
    return ratios(lambda block: peers.sz3_bytes(block.counts, prd)).mean()


def sperr(block: Block) -> int:
    """The bytes that SPERR needs for the default's RMS of 10 µV."""
    return peers.sperr_bytes(block.counts, [0.01 * (lead.counts_per_mv or 1) for lead in block.signal.leads])


def mitdb_rows() -> Iterable[Iterable[object]]:
    """A row for each bound, with the mean ratios of both profiles and of other coders."""
    held_out = np.isin(list(map(str, records())), list(map(str, held_out_records("mitdb"))))
    flac = ratios(lambda block: peers.flac_bytes(block.counts)).mean()
    zstd = ratios(lambda block: peers.zstd_bytes(block.counts)).mean()
    bounds = [
        (f"`--prd {p}`", partial(Settings, prd=p), f"published {r}, SZ3 {sz3(p):.1f}")
        for p, r in PUBLISHED.items()
    ]
    bounds += [
        ("`monitor`", partial(Settings, quality="monitor"), ""),
        ("`diagnostic`, the default", Settings, f"SPERR {ratios(sperr).mean():.2f}"),
        ("`lossless`", partial(Settings, max_error=0), f"FLAC {flac:.2f}, zstd {zstd:.2f}"),
    ]
    for name, settings, others in bounds:
        adaptive = ours(settings())
        yield (
            name,
            adaptive.mean(),
            adaptive[held_out].mean(),
            adaptive.min(),
            ours(settings(profile="plain")).mean(),
            others,
        )


def database_row(database: str) -> Iterable[object]:
    """The bits a sample that each coder needs for records that were left out of training."""

    def coded(settings: Settings) -> Callable[[Block], int]:
        return lambda block: len(archive(block, settings))

    every = held_out_records(database)
    stride = math.ceil(len(every) / MOST_RECORDS)
    blocks = list(map(load, every[::stride]))
    coders = [
        coded(Settings(quality="monitor")),
        coded(Settings()),
        sperr,
        coded(Settings(quality="lossless")),
        lambda block: peers.flac_bytes(block.counts),
        lambda block: peers.wavpack_bytes(block.counts),
    ]
    values = sum(block.counts.size for block in blocks)
    return f"`{database}`", len(blocks), *(8 * sum(map(size, blocks)) / values for size in coders)


def rate_rows() -> Iterable[Iterable[object]]:
    """A row for each record of another rate, which compares the default dictionary with its neighbours."""
    for name in OTHER_RATES:
        block = load(data_folder() / name)
        rate = block.signal.rate
        shape = default_shape(block.signal.rate)
        finer = tuple(level + 1 for level in shape.levels)
        coarser = tuple(level - 1 for level in shape.levels)
        size = len(archive(block, Settings()))
        choices = [
            Settings(levels=coarser, shift=shape.shift),
            Settings(levels=finer, shift=min(1, 2 * shape.shift)),
            Settings(segment=shape.length // 2),
            Settings(segment=shape.length * 2),
        ]
        others = [f"{len(archive(block, choice)) / size - 1:+.0%}" for choice in choices]
        lossless = len(archive(block, Settings(max_error=0)))
        flac = peers.flac_bytes(block.counts)
        bits = round(8 * size * rate / block.counts.size)
        yield name, f"{rate:g}", len(block.signal.leads), bits, *others, flac / lossless


def twelve_leads() -> str:
    """Say what prediction between leads saves."""

    def sizes(block: Block) -> tuple[int, int]:
        """The bytes of the whole archive, and of its payloads alone."""
        with Archive(archive(block, Settings())) as stored:
            return stored.size, sum(len(m.payload) for m in stored.messages() if isinstance(m, Segment))

    record = data_folder() / "other/s0010_re"
    together = sizes(load(record, *range(12)))
    apart = np.sum([sizes(load(record, lead)) for lead in range(12)], axis=0)
    return (
        f"The 12 leads of s0010_re take {apart[0] / together[0]:.2f} times as much apart as together, "
        f"or {apart[1] / together[1]:.2f} times counting payloads alone."
    )


def beats_kept() -> str:
    """Say how well an independent detector agrees on the decoded signals and the originals."""
    from sleepecg import compare_heartbeats, detect_heartbeats

    totals = np.zeros(3)
    for original in map(lead_0, records()):
        signals = read(archive(original, Settings())), original
        found, wanted = (detect_heartbeats(block.samples[:, 0], 360) for block in signals)
        totals += list(map(len, compare_heartbeats(found, wanted, max_distance=BEAT_SAMPLES)))
    both, extra, lost = totals
    return (
        f"At the default, sleepecg finds {both / (both + lost):.2%} of the originals' beats in the decoded "
        f"signal, and {both / (both + extra):.2%} of those that it finds there are in the originals."
    )


def plot(path: Path) -> None:
    """Draw the mean ratio against the PRD, for both profiles and for others."""
    from matplotlib.figure import Figure

    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
    axes.plot(CURVE, [ours(Settings(prd=p)).mean() for p in CURVE], "o-", label="streamcoder, adaptive")
    axes.plot(PUBLISHED.keys(), PUBLISHED.values(), "k*", ms=11, label="published, on all 48 records")
    axes.plot(CURVE, list(map(sz3, CURVE)), "s-", label="SZ3")
    plain = [ours(Settings(prd=p, profile="plain")).mean() for p in CURVE]
    axes.plot(CURVE, plain, "^-", label="streamcoder, plain")
    axes.set(xlabel="PRD, %", ylabel="mean compression ratio", title="MIT-BIH, lead 0 of 27 records")
    axes.minorticks_off()
    axes.set_xticks(CURVE, map(str, CURVE))
    ticks = [5, 10, 20, 50, 100, 200]
    axes.set_yticks(ticks, map(str, ticks))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw ratio against error")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # of missing samples
    table(
        f"Mean ratio of whole files, lead 0 of {len(records())} MIT-BIH records of {BITS} bits",
        ["bound", "adaptive", "left out of training", "worst record", "plain", "others"],
        mitdb_rows(),
    )
    table(
        "Bits a sample, on all leads of records left out of training",
        ["database", "records", "`monitor`", "`diagnostic`", "SPERR", "`lossless`", "FLAC", "WavPack"],
        map(database_row, filter(records, DATABASES)),
    )
    table(
        "Other rates: the default, how the size changes with other choices, and lossless",
        ["record", "Hz", "leads", "bit/s a lead", "coarser", "finer", "half", "double", "FLAC / lossless"],
        rate_rows(),
    )
    print(f"\n{twelve_leads()}\n{beats_kept()}")
    if arguments.plot:
        plot(arguments.plot)


if __name__ == "__main__":
    main()

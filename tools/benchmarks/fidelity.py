"""Print the figures of docs/fidelity.md: what each quality does to a cardiologist's measurements.

They are taken on the records of LUDB that nothing was trained or tuned on.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from streamcoder import Block, Settings, encode, read
from streamcoder.arrays import Floats
from tools.benchmarks.amplitudes import AMPLITUDES, Measurement, measure
from tools.benchmarks.measuring import table
from tools.recordings import held_out_records, load, records

LOSSY = {"monitor": Settings(quality="monitor"), "diagnostic": Settings(quality="diagnostic")}
QUALITIES = LOSSY | {"lossless": Settings(quality="lossless")}
# NeuroKit2's names for where each interval begins and ends.
INTERVALS = {
    "PR": ("P_Onsets", "R_Onsets"),
    "QRS": ("R_Onsets", "R_Offsets"),
    "QT": ("R_Onsets", "T_Offsets"),
}
DELINEATED = "ii", "v2", "v5"
SPIKE_MICROVOLTS = 200

original = cache(load)


@cache
def coded(record: Path, quality: str) -> tuple[int, Block]:
    """The archive's size, and what it decodes to. `dithered` is no code, but noise of 5 µV RMS."""
    block = original(record)
    if quality == "dithered":
        gains = np.array([lead.counts_per_mv for lead in block.signal.leads], float)
        noise = np.random.default_rng(0).normal(0, 0.005 * gains, block.counts.shape)
        return 0, Block(block.signal, 0, block.counts + np.rint(noise).astype(np.int32))
    archive = encode(block, settings=QUALITIES[quality], verify=True)
    return len(archive), read(archive)


@cache
def measurements(quality: str) -> list[Measurement]:
    return [m for r in held_out_records("ludb") for m in measure(r, original(r), coded(r, quality)[1])]


def amplitude_rows() -> Iterator[list[object]]:
    values = sum(original(record).counts.size for record in held_out_records("ludb"))
    for quality in QUALITIES:
        bits = 8 * sum(coded(record, quality)[0] for record in held_out_records("ludb")) / values
        kept = [np.mean([m.excess <= 1 for m in measurements(quality) if m.name == n]) for n in AMPLITUDES]
        worst = max(abs(m.decoded - m.original) for m in measurements(quality))
        yield [f"`{quality}`", f"{bits:.3f}", *(f"{share:.2%}" for share in kept), f"{worst:.0f}"]


def delineate(millivolts: Floats, peaks: list[int], rate: float) -> Floats:
    """Intervals x beats, in ms. NaN is one that was not found."""
    import neurokit2

    cleaned = neurokit2.ecg_clean(millivolts, sampling_rate=rate)
    _, waves = neurokit2.ecg_delineate(cleaned, peaks, sampling_rate=rate, method="dwt")
    places = [[waves[f"ECG_{name}"] for name in ends] for ends in INTERVALS.values()]
    return np.diff(np.array(places, float), axis=1)[:, 0] * 1000 / rate


@cache
def intervals(quality: str) -> list[Floats]:
    """Of each lead and record, at the beats that NeuroKit2 finds in the original."""
    import neurokit2

    found = []
    for record in held_out_records("ludb"):
        signal = original(record).signal
        for lead in map(signal.names.index, DELINEATED):
            cleaned = neurokit2.ecg_clean(original(record).samples[:, lead], sampling_rate=signal.rate)
            peaks = neurokit2.ecg_peaks(cleaned, sampling_rate=signal.rate)[1]["ECG_R_Peaks"]
            if len(peaks) >= 4:  # it fails on fewer
                found.append(delineate(coded(record, quality)[1].samples[:, lead], list(peaks), signal.rate))
    return found


def interval_rows() -> Iterator[list[object]]:
    for quality in [*LOSSY, "dithered"]:
        moves = abs(np.hstack(intervals(quality)) - np.hstack(intervals("lossless")))
        cells = [f"{np.nanmedian(row):.0f}, {np.nanpercentile(row, 95):.0f}" for row in moves]
        yield ["noise of 5 µV, for scale" if quality == "dithered" else f"`{quality}`", *cells]


def spike_heights(block: Block) -> Floats:
    """Of each sample above those 4 ms to either side, in µV. It is 0 on a slope."""
    reach, samples = round(0.004 * block.signal.rate), 1000 * block.samples
    middle = samples[reach:-reach]
    rise, fall = middle - samples[: -2 * reach], middle - samples[2 * reach :]
    return np.where(rise * fall > 0, np.where(abs(rise) < abs(fall), rise, fall), 0)


def spike_rows() -> Iterator[list[object]]:
    paced = [record for record in records("ludb") if "pacing" in record.read_text(encoding="utf-8")]
    before = np.vstack([spike_heights(original(record)) for record in paced])
    spikes = abs(before) >= SPIKE_MICROVOLTS
    for quality in LOSSY:
        after = np.vstack([spike_heights(coded(record, quality)[1]) for record in paced])
        change, least = abs(after - before)[spikes], (after[spikes] / before[spikes]).min()
        yield [
            f"`{quality}`",
            spikes.sum(),
            f"{np.median(change):.0f}",
            f"{change.max():.0f}",
            f"{least:.0%}",
        ]


def plot(path: Path) -> None:
    """For each quality and amplitude, the beat in which it is furthest past its tolerance."""
    from matplotlib.figure import Figure

    figure = Figure((12, 5.5), layout="constrained")
    for quality, row in zip(LOSSY, figure.subplots(len(LOSSY), len(AMPLITUDES)), strict=True):
        for name, axes in zip(AMPLITUDES, row, strict=True):
            worst = max((m for m in measurements(quality) if m.name == name), key=lambda m: m.excess)
            block, beat = original(worst.record), worst.beat
            last = {"P": beat.onset + 10, "ST": beat.offset + 60, "T": (beat.t or 0) + 50}
            first = (beat.p or 0) - 50 if name == "P" else beat.onset - 30
            shown = np.arange(max(first, 0), min(last.get(name, beat.offset + 20), len(block)))
            for one, style in (block, "k"), (coded(worst.record, quality)[1], "C3"):
                milliseconds = (shown - beat.onset) * 1000 / block.signal.rate
                axes.plot(milliseconds, 1000 * one.samples[shown, beat.lead], style, linewidth=1)
            place = f"record {worst.record.stem}, {block.signal.names[beat.lead]}"
            axes.set_title(f"{name}: {worst.original:.0f} → {worst.decoded:.0f} µV\n{place}", fontsize=10)
            axes.grid(alpha=0.3)
        row[0].set_ylabel(f"{quality}, µV")
    figure.supxlabel(
        "ms from the onset of the QRS; the original is black, the decoded signal red", fontsize=10
    )
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw the worst cases")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # NeuroKit2 has one for each wave that it misses
    beats = sum(m.name == "R" for m in measurements("lossless"))
    title = f"Amplitudes within 25 µV or 5%, in {beats} beats of all leads"
    table(title, ["quality", "bits a sample", *AMPLITUDES, "largest change, µV"], amplitude_rows())
    table("How far intervals move, in ms: median, 95th percentile", ["", *INTERVALS], interval_rows())
    heads = ["", "samples in spikes", "median change, µV", "largest", "least height kept"]
    table("Pacing spikes", heads, spike_rows())
    if arguments.plot:
        plot(arguments.plot)


if __name__ == "__main__":
    main()

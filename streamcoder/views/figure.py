"""The paper's Figure 5, of a modelled recording."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.errors import UsageError, require
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.signal import Signal
from streamcoder.sparse import Approximation

SHOWN_SAMPLES = 2000


@dataclass(frozen=True)
class Modelled:
    name: str
    signal: Signal
    segments: Floats
    starts: NDArray[np.intp]
    approximation: Approximation


def check_figure(path: Path, policy: OutputPolicy) -> None:
    """Raise now what `draw_figure` would after the work."""
    require("matplotlib", "plot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"the plot's name must end in .png, .svg or .pdf, and {str(path)!r} does not")
    policy.check_path(path)
    policy.check_replaceable(path)


def draw_figure(modelled: Modelled, path: Path, policy: OutputPolicy) -> None:
    """Signal, approximation and error; 1/sr over the record; and a typical beat of each of its two bands."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(12, 7.5), layout="constrained")
    result, rate = modelled.approximation, modelled.signal.rate
    density = 1 / result.local_sparsity
    measures = f"SR {result.sparsity_ratio:.1f} at PRD {result.prd:.2f}%"
    figure.suptitle(f"{modelled.name}, lead {modelled.signal.names[0]}: {measures}", parse_math=False)
    (overview, trend), beats = figure.subplots(2, 2)

    shown = slice(0, min(SHOWN_SAMPLES, modelled.segments.size))
    original, fitted = modelled.segments.ravel()[shown], result.reconstruction[shown]
    _draw_pair(overview, np.arange(len(original)) / rate, original, fitted)
    level = original.min() - 0.15 * np.ptp(original)
    seconds = np.arange(len(original)) / rate
    overview.plot(seconds, original - fitted + level, "C2", lw=0.6, label="error, shifted")
    overview.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)

    minutes = modelled.starts / rate / 60
    trend.plot(minutes, density, ".", color="0.45", ms=3)
    trend.set(xlabel="minutes", ylabel="1 / sr", title="atoms a sample, in each segment")
    for axes, band, segment in zip(beats, ("upper", "lower"), _typical_segments(density), strict=True):
        trend.plot(minutes[segment], density[segment], "^" if band == "upper" else "v", color="C3", ms=9)
        around = _around_beat(modelled, segment)
        times = (np.arange(around.start, around.stop) - around.start) / rate
        _draw_pair(axes, times, modelled.segments.ravel()[around], result.reconstruction[around])
        axes.set_title(f"{band} band: 1/sr = {density[segment]:.3f}, at {minutes[segment]:.1f} min")
    # It warns of letters that the font lacks.
    with AtomicFile(path, policy) as output, warnings.catch_warnings(action="ignore"):
        figure.savefig(output.file, format=path.suffix[1:].lower(), dpi=110)


def _draw_pair(axes: Any, seconds: NDArray[Any], original: NDArray[Any], fitted: NDArray[Any]) -> None:
    axes.plot(seconds, original, "C0", lw=1.2, label="signal")
    axes.plot(seconds, fitted, "C3", lw=0.8, label="approximation")
    axes.set(xlabel="seconds", ylabel="counts")


def _typical_segments(density: Floats) -> list[int]:
    """Split the values into two bands by 2-means, and take the segment at the median of each."""
    from scipy.cluster.vq import kmeans

    centres, _ = kmeans(density, density.mean() + np.array([-1, 1]) * density.std())
    upper = density >= centres.mean()
    medians = [np.median(density[band] if band.any() else density) for band in (upper, ~upper)]
    nearest = [np.flatnonzero(abs(density - median) == abs(density - median).min()) for median in medians]
    return [int(segments[len(segments) // 2]) for segments in nearest]


def _around_beat(modelled: Modelled, segment: int) -> slice:
    length, rate = modelled.segments.shape[1], modelled.signal.rate
    peak = segment * length + int(np.argmax(abs(np.diff(modelled.segments[segment]))))
    return slice(max(peak - round(0.3 * rate), 0), min(peak + round(0.5 * rate), modelled.segments.size))

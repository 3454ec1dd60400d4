"""The paper's Figure 5, of a modelled recording.

It has four panels. The first shows the start of the signal with its approximation and the error. The second
shows the atoms a sample, 1/sr, of each segment. Those values tend to lie in two bands, and the last two
panels show a typical beat of each band.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats
from streamcoder.errors import UsageError, require
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.signal import Signal
from streamcoder.sparse import Approximation

SHOWN_SAMPLES = 2000  # in the first panel
SECONDS_BEFORE_BEAT = 0.3
SECONDS_AFTER_BEAT = 0.5


@dataclass(frozen=True)
class Modelled:
    """One lead of a recording, with its sparse approximation."""

    name: str
    signal: Signal
    segments: Floats  # segments x samples, in counts
    starts: NDArray[np.intp]  # the first sample of each segment
    approximation: Approximation


def check_figure(path: Path, policy: OutputPolicy) -> None:
    """Raise now what `draw_figure` would raise only after the work."""
    require("matplotlib", "plot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"the plot's name must end in .png, .svg or .pdf, and {str(path)!r} does not")
    policy.check_path(path)
    policy.check_replaceable(path)


def draw_figure(modelled: Modelled, path: Path, policy: OutputPolicy) -> None:
    """Write the figure to `path`, in the format that its extension names."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(12, 7.5), layout="constrained")
    result = modelled.approximation
    measures = f"SR {result.sparsity_ratio:.1f} at PRD {result.prd:.2f}%"
    figure.suptitle(f"{modelled.name}, lead {modelled.signal.names[0]}: {measures}", parse_math=False)
    (overview, trend), beat_panels = figure.subplots(2, 2)
    _draw_overview(overview, modelled)

    density = 1 / result.local_sparsity
    minutes = modelled.starts / modelled.signal.rate / 60
    trend.plot(minutes, density, ".", color="0.45", ms=3)
    trend.set(xlabel="minutes", ylabel="1 / sr", title="atoms a sample, in each segment")

    is_upper = _upper_band(density)
    bands = [("upper", "^", is_upper), ("lower", "v", ~is_upper)]
    for axes, (band, marker, members) in zip(beat_panels, bands, strict=True):
        segment = _typical_segment(density, members)
        trend.plot(minutes[segment], density[segment], marker, color="C3", ms=9)
        _draw_pair(axes, modelled, _around_beat(modelled, segment))
        axes.set_title(f"{band} band: 1/sr = {density[segment]:.3f}, at {minutes[segment]:.1f} min")

    # Matplotlib warns of letters that the font lacks.
    with AtomicFile(path, policy) as output, warnings.catch_warnings(action="ignore"):
        figure.savefig(output.file, format=path.suffix[1:].lower(), dpi=110)


def _draw_overview(axes: Any, modelled: Modelled) -> None:
    """Draw the first samples and their approximation, with the error below them."""
    shown = slice(0, min(SHOWN_SAMPLES, modelled.segments.size))
    _draw_pair(axes, modelled, shown)
    original = modelled.segments.ravel()[shown]
    error = original - modelled.approximation.reconstruction[shown]
    level = original.min() - 0.15 * np.ptp(original)
    seconds = np.arange(len(original)) / modelled.signal.rate
    axes.plot(seconds, error + level, "C2", lw=0.6, label="error, shifted")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _draw_pair(axes: Any, modelled: Modelled, shown: slice) -> None:
    """Draw some samples and their approximation, against the seconds since the first of them."""
    original = modelled.segments.ravel()[shown]
    seconds = np.arange(len(original)) / modelled.signal.rate
    axes.plot(seconds, original, "C0", lw=1.2, label="signal")
    axes.plot(seconds, modelled.approximation.reconstruction[shown], "C3", lw=0.8, label="approximation")
    axes.set(xlabel="seconds", ylabel="counts")


def _upper_band(density: Floats) -> Flags:
    """Split the segments into two bands by 2-means, and flag those of the upper one."""
    from scipy.cluster.vq import kmeans

    first_guess = density.mean() + np.array([-1, 1]) * density.std()
    centres, _ = kmeans(density, first_guess)
    return density >= centres.mean()


def _typical_segment(density: Floats, members: Flags) -> int:
    """Return the segment nearest to a band's median, and of several the middle one."""
    if members.any():
        median = np.median(density[members])
    else:
        median = np.median(density)
    distances = abs(density - median)
    nearest = np.flatnonzero(distances == distances.min())
    return int(nearest[len(nearest) // 2])


def _around_beat(modelled: Modelled, segment: int) -> slice:
    """Return the samples around a segment's steepest slope, which is taken for a QRS complex."""
    rate = modelled.signal.rate
    slopes = abs(np.diff(modelled.segments[segment]))
    steepest = segment * modelled.segments.shape[1] + int(np.argmax(slopes))
    start = max(steepest - round(SECONDS_BEFORE_BEAT * rate), 0)
    end = min(steepest + round(SECONDS_AFTER_BEAT * rate), modelled.segments.size)
    return slice(start, end)

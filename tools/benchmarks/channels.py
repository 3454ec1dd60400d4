"""Archives with other channels against FLAC, a sleep study's time and memory, and the size of cuts."""

import logging
import os
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
from scipy.signal import lfilter

import streamcoder
from tools.benchmarks.measuring import STREAMCODER, cost
from tools.recordings import data_folder

CUT_SECONDS = 1500
FLAC = "import sys, soundfile, edfio, numpy; [soundfile.write(sys.argv[2], one.digital, 256, format='FLAC') "
FLAC += "for one in edfio.read_edf(sys.argv[1]).signals]"


def against_flac(data: Path) -> None:
    for header in sorted(data.glob("bedside/*.hea")):
        flac = sum(path.stat().st_size for path in header.parent.glob(f"{header.stem}*.dat"))
        size = len(streamcoder.encode(header, settings=streamcoder.Settings(quality="lossless")))
        print(f"{header.stem}: FLAC's files are {flac / size:.2f} times as large as the lossless archive")


def sleep_study(path: Path, hours: int) -> None:
    """A simulated ECG, and 19 channels of noise that falls off as EEG does. All are at 256 Hz."""
    ecg = streamcoder.read(streamcoder.open_source(f"sim:?seconds={3600 * hours}", rate=256)).samples[:, 0]
    signals = [
        edfio.EdfSignal(ecg, 256, label="ECG", physical_dimension="mV", physical_range=(-16.384, 16.3835))
    ]
    for number in range(19):
        noise = np.random.default_rng(number).normal(scale=60, size=len(ecg))
        counts = lfilter([1], [1, -0.97], noise).astype(np.int16)
        signals.append(
            edfio.EdfSignal.from_digital(counts, 256, label=f"EEG {number}", physical_dimension="uV")
        )
    edfio.Edf(signals).write(path)


def long_recordings(folder: Path) -> None:
    study, archive = folder / "night.edf", folder / "night.ecgz"
    for hours in (1, 8):
        sleep_study(study, hours)
        peer, _ = cost(sys.executable, "-c", FLAC, study, folder / "channel.flac")
        for words in (["encode", study, "-o", archive], ["decode", archive, "-o", folder / "out.edf"]):
            seconds, megabytes = cost(*STREAMCODER, *words, "--force")
            print(f"{words[0]}, {hours} h: {seconds:.0f} s, {seconds / peer:.1f} × FLAC; {megabytes:.0f} MB")


def cuts(data: Path, folder: Path) -> None:
    """The worst start is just after a restart point."""
    records = {"mitdb": sorted(data.glob("mitdb/*.hea")), "svdb": sorted(data.glob("svdb/*.hea"))[:10]}
    for name, headers in records.items():
        for quality in ("diagnostic", "monitor"):
            ratios = []
            for header in headers:
                whole = streamcoder.encode(header, settings=streamcoder.Settings(quality=quality))
                streamcoder.decode(whole, folder / "cut.ecgz", 1, 1 + CUT_SECONDS, force=True)
                share = len(whole) * CUT_SECONDS / streamcoder.open_archive(whole).duration
                ratios.append((folder / "cut.ecgz").stat().st_size / share)
            if ratios:
                print(
                    f"cuts of {name}, {quality}: {np.mean(ratios):.2f} of the share, worst {max(ratios):.2f}"
                )


def main() -> None:
    logging.disable(logging.WARNING)
    data = data_folder()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder  # for the receipts
        against_flac(data)
        cuts(data, Path(folder))
        long_recordings(Path(folder))


if __name__ == "__main__":
    main()

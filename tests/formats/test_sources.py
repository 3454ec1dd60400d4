"""Specs, arrays, raw integers and the simulator."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from streamcoder.api.sources import check_device, is_live, open_source
from streamcoder.cli.folders import list_folder
from streamcoder.devices.simulator import Simulator, beats
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.arrays import ArraySource
from streamcoder.formats.recording import Options
from streamcoder.signal import lead_indices
from tests.formats.helpers import collect, read, simulated

COUNTS = np.rint(simulated() * 200).astype(int)


@given(st.floats(1, 40_000), st.floats(-5000, 5000))
def test_values_from_a_converter_get_its_grid_back(gain, baseline):
    values = (COUNTS - baseline) / gain
    source = ArraySource(values, 360, "mV")
    counts, samples = collect(source)
    assert not source.signal.leads[0].rounded
    assert_allclose(samples, values, rtol=0, atol=1e-9)
    assert np.ptp(counts) <= 1.2 * np.ptp(COUNTS) + 1


def test_float32_values_get_their_decimals_back():
    assert_array_equal(collect(ArraySource((COUNTS / 200).astype(np.float32), 360, "mV"))[0], COUNTS)


@pytest.mark.parametrize("size", [1e-6, 1, 1e12])
def test_arbitrary_floats_are_rounded_finely_and_say_so(size):
    values = np.random.default_rng(0).normal(0, size, (1000, 1))
    source = ArraySource(values, 360)
    assert source.signal.leads[0].rounded
    assert source.signal.leads[0].counts_per_mv is None
    assert_allclose(collect(source)[1], values, rtol=0, atol=size * 1e-6)


def test_counts_with_a_gain():
    assert_array_equal(
        collect(ArraySource(COUNTS, 360, gain=[200, 100], baseline=5))[1], (COUNTS - 5) / [200, 100]
    )


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (COUNTS.T, {}, "transpose"),
        (["a"], {}, "numbers"),
        (COUNTS, {"names": ["I"]}, "for each"),
        (COUNTS, {"unit": "kg"}, "mV, uV or V"),
        ([0.1, 0.2, 0.3, 0.1, 1e30], {}, "NaN"),
        ([2**31], {"gain": 1}, "32 bits"),
    ],
)
def test_bad_arrays(samples, options, message):
    with pytest.raises((UsageError, DataError), match=message):
        list(ArraySource(samples, 360, **options))


@pytest.mark.parametrize("array", [COUNTS, COUNTS.T, COUNTS.astype(">f4"), np.asfortranarray(COUNTS)])
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(read(tmp_path / "a.npy", rate=360, leads=[1], unit="uV")[1], COUNTS[:, 1:] / 1000)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(DataError, match="no complete"):
        open_source(tmp_path / "a.npy", rate=360)


@pytest.mark.parametrize(("form", "dtype"), [("int16x2", "<i2"), ("uint16bex2", ">u2"), ("int32x2", "<i4")])
def test_raw_integers(tmp_path, form, dtype):
    COUNTS.astype(dtype).tofile(tmp_path / "a.bin")
    assert_array_equal(read(tmp_path / "a.bin", rate=360, format=form)[1], COUNTS.astype(dtype))


def test_ubit11(tmp_path):
    values = [0, 2047, 1, 1024, 955, 3, 4, 5, 6, 7, 8]
    packed = sum(value << 11 * index for index, value in enumerate(values))
    (tmp_path / "a.dat").write_bytes(packed.to_bytes(16, "little"))
    assert read(tmp_path / "a.dat", rate=360, format="ubit11")[1][:, 0].tolist() == values


def test_a_raw_file_that_ends_within_a_group_reads_the_same_each_time(tmp_path):
    (tmp_path / "a.dat").write_bytes(bytes(range(200)))
    source = open_source(tmp_path / "a.dat", rate=360, format="ubit11")
    counts, _ = collect(source)
    assert_array_equal(collect(source)[0], counts)


def test_the_simulator_is_seeded_and_independent_of_block_size():
    def counts(seed, block):
        return collect(Simulator(Options(), seed, seconds=20, block=block))[0]

    assert_array_equal(counts(3, 1.0), counts(3, 0.037))
    assert not np.array_equal(counts(3, 1.0), counts(4, 1.0))


def test_the_simulator_has_its_waves_ectopic_beats_and_noise():
    lead = simulated(80, rate=1000)[:, 0]
    rhythm = list(itertools.takewhile(lambda beat: beat.time < 80, beats(0)))
    peak = round(rhythm[3].time * 1000)
    p_wave, between, r_wave, t_wave = lead[peak + np.array([-170, -90, 0, 250])]
    assert between + 0.08 < p_wave < t_wave < r_wave / 2
    ectopic = [beat.time for beat in rhythm if beat.ectopic]
    assert 5 < ectopic[0] < 15 < ectopic[2]
    assert lead[round(ectopic[0] * 1000)] < -1
    assert np.ptp(np.diff([beat.time for beat in rhythm[:12]])) > 0.03
    roughness = np.median(np.abs(np.diff(lead, prepend=0)).reshape(80, -1), axis=1)
    assert np.flatnonzero(roughness > 0.05).tolist() == [15, 16, 17, 75, 76, 77]


def test_the_simulator_has_twelve_leads_and_no_end():
    source = open_source("sim:?leads=12", rate=100)
    assert (len(set(source.signal.names)), source.length, source.live) == (12, None, False)
    assert next(itertools.islice(source, 200, None)).start == 20_000


@pytest.mark.parametrize(
    ("wanted", "indices"),
    [([], [0, 1, 2, 3]), (["ecg"], [0, 2]), (["1"], [3]), ([1], [1]), (["2", "V"], [2, 1])],
)
def test_lead_choices(wanted, indices):
    assert lead_indices(["ECG", "V", "ECG", "1"], wanted) == indices


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("absent", {}, "no file or WFDB record"),
        ("s3://bucket/record", {}, "no file or WFDB record"),
        (".", {}, "folder"),
        ("sim:?sed=1", {}, "seed=3"),
        ("sim", {"leads": ["V9"]}, "0 'II', 1 'V1'"),
        ("sim", {"rate": float("nan")}, "`rate` must be"),
        ("sim", {"format": "int7"}, "ubitN"),
        ("tcp://127.0.0.1", {}, "HOST:PORT"),
        ("tcp://127.0.0.1:1", {"format": "int16"}, "add rate=HZ"),
        ("tcp://127.0.0.1:1", {"format": "edf"}, "text or raw"),
        ("serial:/dev/ttyUSB0?speed=1", {}, "baud=9600"),
        ("lsl:", {}, "lsl:NAME"),
    ],
)
def test_bad_specs(spec, options, message):
    with pytest.raises((UsageError, DataError), match=message):
        (check_device if is_live(spec) else open_source)(spec, **options)


@pytest.mark.parametrize("spec", ["tcp://127.0.0.1:1", "/dev/ttyUSB77", "COM9", "-"])
def test_checking_opens_no_device(spec):
    assert check_device(spec, rate=250) is None


@given(st.sampled_from([".csv", ".edf", ".npy", ".hea", ".txt.gz"]), st.binary(max_size=600))
def test_junk_is_refused_with_a_message(tmp_path_factory, suffix, junk):
    path = tmp_path_factory.mktemp("junk") / f"a{suffix}"
    path.write_bytes(junk)
    with pytest.raises((UsageError, DataError)):
        open_source(path)


def test_recordings_in_a_folder(tmp_path):
    wanted = ["a.EDF", "b/c.csv.gz", "b/r.hea", "d.npy"]
    for name in [*wanted, "b/r.dat", "e.ecgz", "README.txt", ".git/f.csv", "b/._c.csv"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list_folder(tmp_path).recordings == [tmp_path / name for name in wanted]


def test_slow_libraries_are_imported_on_demand():
    code = "import sys, streamcoder.formats; print({'wfdb', 'pandas', 'pylsl', 'serial'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_dataframe_keeps_its_column_names():
    assert ArraySource(pd.DataFrame({"II": [1, 2], "V1": [3, 4]}), 360).signal.names == ["II", "V1"]
    assert ArraySource(pd.DataFrame([[1, 2]] * 3), 360).signal.names == ["ch0", "ch1"]


def test_json_is_not_taken_for_a_table(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"values": [[1, 2]] * 500}, indent=1))
    with pytest.raises(DataError, match="is JSON"):
        open_source(tmp_path / "a.json")

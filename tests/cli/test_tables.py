"""Atoms, findings and samples as Parquet, and whole folders through `decode` and `info`."""

import json
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcoder as sc

BEGAN = datetime(2026, 3, 1, 22, 15, tzinfo=timezone(timedelta(hours=1)))


def added_up(table, block):
    """Samples x leads, with NaN where the rows say nothing."""
    dictionary = sc.build_dictionary().atoms
    total = np.full((len(block) + 500, len(block.signal.leads)), np.nan)
    for (start, lead), rows in table.groupby(["start", "lead"]):
        first = start - block.start
        total[first : first + 500, block.signal.labels.index(lead)] = (
            dictionary[:, rows.atom] @ rows.coefficient
        )
    return total[: len(block)]


@pytest.mark.parametrize("baseline", [0, 1024, 8192])
def test_the_atoms_add_up_to_every_lead_in_millivolts(real_ecg, baseline):
    counts = np.column_stack([real_ecg[:20200], real_ecg[30000:50200]]) - 1024.0 + baseline
    counts[3000:4200, 1] = np.nan
    archive = sc.encode(sc.ArraySource(counts, 360, names=["II", "V"], gain=200, baseline=baseline))
    table = sc.atoms(archive).to_pandas()
    assert list(table) == ["start", "lead", "atom", "kind", "level", "position", "coefficient"]
    block = sc.read(archive)
    errors = (added_up(table, block) - block.samples)[block.counts != sc.MISSING]
    assert np.sqrt(np.mean(errors**2)) < 0.03
    assert (table.position - table.start).between(0, 499).all() and 3500 not in table[
        table.lead == "V"
    ].start.values
    if baseline == 1024:
        papers = sc.approximate(block.counts[:, 0], sc.build_dictionary())
        assert table.query("lead == 'II' and start < 20000").atom.tolist() == [
            *np.concatenate(papers.indices)
        ]


def test_model_writes_the_same_table(cli, archive):
    cli("model a.ecgz -o atoms.parquet")
    assert pd.read_parquet("atoms.parquet").coefficient.abs().max() < 50  # even in the burst of noise
    assert pd.read_parquet("atoms.parquet").equals(sc.atoms(archive).to_pandas())
    assert "end its name in .parquet" in cli("model a.ecgz -o atoms.csv", status=2).err
    assert "table of atoms" in cli("info atoms.parquet", status=1).err


@pytest.fixture
def folder():
    Path("in/ward").mkdir(parents=True)
    sc.encode("sim:?seconds=100", "in/ward/one.ecgz", start_time=BEGAN)
    sc.decode("sim:?seconds=30&seed=2", "in/two 2.edf")
    Path("in/broken.edf").write_bytes(b"0       nothing")


def test_the_tables_of_a_folder_hold_what_watch_finds(cli, folder):
    assert "1 of 3 recordings failed" in cli("monitor in --tables in/tables", status=1).err
    assert sorted(path.name for path in Path("in/tables").iterdir()) == [
        f"{name}.parquet" for name in ("beats", "events", "segments")
    ]
    beats, events, segments = (pd.read_parquet(path) for path in sorted(Path("in/tables").iterdir()))
    assert beats.recording.unique().tolist() == ["two 2.edf", "ward/one.ecgz"]
    found = list(sc.watch("in/ward/one.ecgz"))
    own = beats[beats.recording == "ward/one.ecgz"]
    assert [*zip(own["sample"], own.label, strict=True)] == [
        (one.sample, one.label) for one in found if isinstance(one, sc.Beat)
    ]
    assert np.allclose((own.time - BEGAN.replace(tzinfo=None)).dt.total_seconds(), own.seconds, atol=1e-6)
    assert set(own.utc_offset) == {3600} and beats[beats.recording == "two 2.edf"].time.isna().all()
    ratios = [one.sr for one in found if isinstance(one, sc.Sparsity)]
    assert segments[segments.recording == "ward/one.ecgz"].sr.tolist() == ratios
    ended = [
        (one.kind, one.start, one.end) for one in found if isinstance(one, sc.Event) and one.end is not None
    ]
    assert ended and ended == [
        (one.kind, one.start, one.end) for one in events.itertuples() if one.recording == "ward/one.ecgz"
    ]

    cli("monitor in --tables in/tables --workers 1", status=1)
    assert pd.read_parquet("in/tables/beats.parquet").equals(beats)
    cli("monitor in/ward/one.ecgz --tables one")
    assert pd.read_parquet("one/beats.parquet")["sample"].tolist() == own["sample"].tolist()


def test_decode_and_info_take_folders(cli, folder):
    for kind, second in {"hea": "two_2", "parquet": "two 2", "ecgz": "two 2"}.items():
        assert "error: broken.edf" in cli(f"decode in -o {kind} --to {kind} --end 20", status=1).err
        for source, name in [("ward/one.ecgz", "ward/one"), ("two 2.edf", second)]:
            assert np.allclose(
                sc.read(f"{kind}/{name}.{kind}").samples, sc.read(f"in/{source}", end=20).samples
            )
    assert "--to KIND" in cli("decode in -o out", status=2).err
    assert "another folder" in cli("decode in -o in --to csv", status=2).err
    facts = [json.loads(line) for line in cli("info in --json", status=1).out.splitlines()]
    assert [(one["recording"], one["samples"]) for one in facts] == [
        ("two 2.edf", 10800),
        ("ward/one.ecgz", 36000),
    ]
    assert cli("info ecgz").out.count("20 s of") == 2


@pytest.mark.parametrize("options", ["", "--clock-time"])
def test_parquet_gives_back_samples_gaps_units_rate_and_start(cli, options):
    block = sc.read(sc.open_source("sim:?seconds=400", rate=249.89))
    counts = block.counts.copy()
    counts[900:1000] = counts[70000:70010, 1] = sc.MISSING
    sc.encode(replace(block, counts=counts), "a.ecgz", sc.Settings(quality="lossless"), start_time=BEGAN)
    cli(f"decode a.ecgz -o a.parquet {options}")
    expected, back = sc.read("a.ecgz"), sc.read("a.parquet")
    frame = pd.read_parquet("a.parquet")
    assert list(frame) == ["time", *block.signal.names] and frame.time[0] == (BEGAN if options else 0)
    assert np.array_equal(frame.iloc[:, 1:], expected.samples, equal_nan=True)
    assert np.allclose(back.samples, expected.samples, 0, 1e-12, equal_nan=True)
    assert (back.signal.rate, back.signal.start_time, back.signal.names) == (
        249.89,
        BEGAN,
        block.signal.names,
    )


@pytest.mark.parametrize("index", ["seconds", "naive", "zoned", "duration"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_table_that_pandas_wrote_is_read_like_its_csv(index, dtype):
    samples = sc.read(sc.open_source("sim:?seconds=20", rate=250)).samples[:, 0]
    steps = pd.to_timedelta(np.arange(5000) * 4, "ms")
    times = {"seconds": steps.total_seconds(), "duration": steps, "zoned": BEGAN + steps}
    times["naive"] = BEGAN.replace(tzinfo=None) + steps
    frame = pd.DataFrame(
        {"ECG (mV)": samples.astype(dtype), "event": None, "lists": [[1]] * 5000}, times[index]
    )
    frame.iloc[4000, 1] = "button"
    frame.rename_axis("time" if index == "seconds" else None).drop(frame.index[2000:2100]).to_parquet(
        "a.parquet"
    )
    block = sc.read("a.parquet")
    samples[2000:2100] = np.nan
    assert block.signal.rate == 250 and np.allclose(block.samples[:, 0], samples, 0, 1e-6, equal_nan=True)
    assert [(one.sample, one.text) for one in block.annotations] == [(4000, "button")]
    assert block.signal.start_time == {"naive": BEGAN.replace(tzinfo=None), "zoned": BEGAN}.get(index)


def test_a_parquet_file_that_is_cut_short_is_refused(cli, archive):
    cli("decode a.ecgz -o a.parquet")
    Path("cut.parquet").write_bytes(Path("a.parquet").read_bytes()[:-100])
    assert "cut short" in cli("info cut.parquet", status=1).err


@pytest.mark.parametrize(
    "option", ["--report x.parquet", "--report x.pdf", "--report x", "--annotations x.csv"]
)
def test_an_output_of_a_kind_that_cannot_be_written_is_refused(cli, archive, option):
    assert "end its name in" in cli(f"monitor a.ecgz {option}", status=2).err
    assert list(Path().iterdir()) == [archive]

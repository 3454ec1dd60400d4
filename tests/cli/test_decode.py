"""decode and info."""

import io
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import wfdb

from streamcoder import ArraySource, Block, Lead, Signal, decode, encode, read
from tests.cli.helpers import files_in, publishing


@pytest.mark.parametrize("name", ["b.csv", "b.hea", "b.edf", "b.bdf", "b.ecgz"])
def test_a_time_range_comes_out_in_every_format(cli, archive, name):
    assert cli(f"decode a.ecgz -o {name} --start 12.5 --end 31.5") == ("", "")
    assert np.allclose(read(name).samples, read(archive).samples[4500:11340], atol=1e-9)


def test_npy_and_standard_output_hold_millivolts(cli, archive):
    cli("decode a.ecgz -o b.npy --lead v1")
    assert np.array_equal(np.load("b.npy"), read(archive).samples[:, 1:])
    table = np.loadtxt(io.StringIO(cli("decode a.ecgz -o - --start 59").out), delimiter=",", skiprows=1)
    assert table[0, 0] == 59
    assert np.allclose(table[:, 1:], read(archive, 59).samples)


def test_an_excerpt_begins_at_its_own_time_of_day(cli):
    encode(ArraySource(np.zeros(3600), 360, "mV", start_time=datetime(2020, 1, 1)), "a.ecgz")
    cli("decode a.ecgz -o b.ecgz --start 4")
    cli("decode b.ecgz -o c.hea --start 1")
    assert wfdb.rdheader("c").base_datetime == datetime(2020, 1, 1, 0, 0, 5)


@pytest.mark.parametrize("record", ["2", "data_101_6"])
def test_a_lossless_round_trip_keeps_integers_gains_and_baselines(cli, data, record):
    cli("encode --max-error 0 -o a.ecgz", data / "other" / record)
    cli("decode a.ecgz -o back.hea")
    before, after = (wfdb.rdrecord(str(name), physical=False) for name in (data / "other" / record, "back"))
    assert np.array_equal(after.d_signal, before.d_signal)
    for field in ("adc_gain", "baseline", "sig_name", "units", "fs"):
        assert getattr(after, field) == getattr(before, field)


def test_damage_is_a_failure_a_gap_in_info_and_nan_in_the_output(cli, archive):
    whole, data = read(archive).samples, archive.read_bytes()
    archive.write_bytes(data[:1500] + b"oops" + data[1504:])
    assert "marked as a gap" in cli("decode a.ecgz -o b.npy", status=1).err
    [gap] = cli("info a.ecgz --json").json["gaps"]
    whole[gap["start"] : gap["end"]] = np.nan
    assert (gap["cause"], gap["end"] - gap["start"]) == ("the archive is damaged", 3500)
    assert np.array_equal(np.load("b.npy"), whole, equal_nan=True)


@pytest.mark.parametrize("command", ["decode cut.csv -o b.npy", "encode cut.csv -o b.ecgz --restart 2"])
def test_a_failure_midway_leaves_the_old_output(cli, command, monkeypatch):
    def failing(self):
        yield np.zeros((5000, 2), np.int32)
        raise OSError(5, "Input/output error")

    decode("sim:?seconds=20", "cut.csv")
    Path(command.split()[3]).write_text("precious")
    before = files_in()
    monkeypatch.setattr("streamcoder.formats.text.source.TextSource._pieces", failing)
    assert "Input/output error" in cli(command, "--force", status=1).err
    assert files_in() == before


@pytest.mark.parametrize("name", ["a.ecgz", "a.hea", "a.edf", "a.csv"])
def test_info_tells_rate_leads_samples_and_gaps(cli, name):
    samples = read("sim:?seconds=10").samples
    samples[1000:1100] = np.nan
    decode(ArraySource(samples, 360, "mV", ["II", "V1"]), name)
    facts = cli(f"info {name} --json").json
    assert (facts["rate"], facts["leads"], facts["samples"]) == (360, ["II", "V1"], 3600)
    assert [(gap["start"], gap["end"], gap["leads"]) for gap in facts["gaps"]] == [(1000, 1100, [0, 1])]
    assert re.search(r"samples 1000 to 1100.*\(0.2778 s from .*0:00:02\)", cli(f"info {name}").out)


def test_info_does_not_read_what_never_ends(cli):
    assert cli("info sim --json").json["samples"] is None


def test_names_from_a_file_cannot_act_on_the_terminal(cli):
    encode(ArraySource(np.zeros(9), 360, "mV", ["\x1b[2J\nrate 1 Hz"]), "a.ecgz")
    assert "?[2J?rate 1 Hz" in cli("info a.ecgz").out


def test_a_first_row_without_a_time_is_not_dropped_silently(cli):
    Path("a.csv").write_text("time (s),II (mV)\n,0.5\n" + "".join(f"{n / 250},0.1\n" for n in range(1, 99)))
    result = cli("info a.csv --json")
    assert result.json["samples"] == 98
    assert "has no time" in result.err


@pytest.mark.parametrize("command", ["decode b.ecgz -o c.hea", "encode b.ecgz -o c.ecgz"])
@pytest.mark.parametrize("kept", [0.5, 0.999])
@pytest.mark.parametrize("live", [False, True])
def test_of_a_cut_archive_what_is_left_is_written_and_the_run_fails(cli, archive, command, kept, live):
    if live:  # which did not know its length when it began
        with publishing(archive) as endpoint:
            cli(f"subscribe {endpoint} -o live.ecgz")
        archive = Path("live.ecgz")
    data = archive.read_bytes()
    Path("b.ecgz").write_bytes(data[: int(kept * len(data))])
    assert "b.ecgz is damaged or cut short" in cli(command, status=1).err
    assert np.array_equal(read(command.split()[-1], end=9).counts, read(archive, end=9).counts)


def test_a_record_that_fails_its_checksum_is_written_and_fails_the_run(cli):
    decode("sim:?seconds=10", "a.hea")
    Path("a.dat").write_bytes(b"\1\1" + Path("a.dat").read_bytes()[2:])
    assert "checksum" in cli("encode a.hea -o a.ecgz", status=1).err
    assert len(read("a.ecgz")) == 3600


@pytest.mark.parametrize(("lead", "unit"), [("ABP", "mmHg"), ("SpO2", "%"), ("II", "bpm")])
def test_a_unit_of_another_kind_is_not_relabelled(cli, lead, unit):
    decode(Block(Signal(125, (Lead(lead, 10, unit=unit),)), 0, np.ones((500, 1), np.int32)), "a.hea")
    assert f"in {unit}, which is no voltage" in cli("decode a.hea --lead 0 --unit mV -o b.csv", status=2).err
    assert "--unit" not in cli("encode a.hea --lead 0 --rms 5 -o b.ecgz", status=2).err


@pytest.mark.parametrize("unit", ["nV", "mV", "NU"])
def test_any_other_unit_is_relabelled_with_a_warning(cli, unit):
    decode(Block(Signal(125, (Lead("II", 10, unit=unit),)), 0, np.ones((500, 1), np.int32)), "a.hea")
    assert f"using --unit uV, although it says {unit}" in cli("decode a.hea --unit uV -o b.csv").err

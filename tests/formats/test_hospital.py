"""DICOM, ISHNE, MUSE, aECG and MATLAB beyond the real files' right readings, which test_forms.py has."""

import base64
import io
import json
import random
import re
import shutil
import struct
from datetime import datetime, timedelta, timezone

import numpy as np
import pydicom
import pytest
from scipy.io import savemat

import streamcoder as sc
from streamcoder import MISSING, DataError, StreamcoderError
from streamcoder.cli.folders import list_folder
from streamcoder.formats.hospital import xml

FILES = [f"hospital/{name}" for name in ("resting.dcm", "muse.xml", "aecg.xml", "holter.ecg", "A1980.mat")]
FILES += ["exports/waveform.dcm", "exports/holter_ishne.ecg"]
WAVE = np.rint(100 * np.sin(np.arange(500) / 9)).astype("<i2")


def read(path, **options):
    return sc.read(sc.open_source(path, **({"rate": 500} if path.suffix == ".mat" else {}) | options))


def written(path, data):
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def muse(leads=("I", "AVR"), extra=""):
    lead = """<LeadData><LeadID>{}</LeadID><LeadAmplitudeUnitsPerBit>4,88</LeadAmplitudeUnitsPerBit>
    <LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><WaveFormData>{}</WaveFormData></LeadData>"""
    data = "".join(lead.format(name, base64.b64encode(WAVE).decode()) for name in leads)
    head = "<WaveformType>Rhythm</WaveformType><SampleBase>25</SampleBase><SampleExponent>1</SampleExponent>"
    return f"<RestingECG>{extra}<Waveform>{head}{data}</Waveform></RestingECG>"


def aecg():
    """Two leads in turn, with an origin, and times in ms."""
    sequences = """<component><sequenceSet><component><sequence><code code="TIME_ABSOLUTE"/>
    <value><head value="2026030110000{}+0100"/><increment value="4" unit="ms"/></value></sequence></component>
    <component><sequence><code code="MDC_ECG_LEAD_{}"/><value><origin value="1" unit="mV"/>
    <scale value="5" unit="uV"/><digits>{}</digits></value></sequence></component>
    </sequenceSet></component>"""
    sets = "".join(sequences.format(*own, " ".join(map(str, WAVE))) for own in [(0, "I"), (2, "AVF")])
    series = f'<component><series><code code="RHYTHM"/>{sets}</series></component>'
    return f'<AnnotatedECG xmlns="urn:hl7-org:v3">{series}</AnnotatedECG>'


def matlab(compressed=False, **variables):
    savemat(file := io.BytesIO(), variables, do_compression=compressed)
    return file.getvalue()


@pytest.mark.parametrize("name", FILES)
def test_each_is_known_by_its_content_and_names_nobody(data, tmp_path, name):
    rate = 500 if name.endswith(".mat") else None
    for disguise in ("IM0001", "a.txt", "a.dat"):
        block = read(shutil.copy(data / name, tmp_path / disguise), rate=rate)
        assert np.array_equal(block.counts, read(data / name).counts)
    archive = sc.encode(sc.open_source(data / name, rate=rate), settings=sc.Settings(prdn=50))
    assert not re.search(rb"Person|Clark|SBJ|1-300mg|19[589]\d-", archive)


def test_start_times(data):
    starts = [read(data / name).signal.start_time for name in FILES]
    assert [start and start.isoformat() for start in starts] == [
        "2013-01-25T10:59:19",
        "2024-01-02T22:41:16",
        "2002-11-22T09:10:00",
        "2008-11-05T05:09:00",
        None,
        None,
        "2024-01-02T10:00:00",
    ]


def test_a_folder_is_searched_by_content(data, tmp_path):
    folder = shutil.copytree(data / "hospital", tmp_path / "in", copy_function=shutil.copyfile)
    folder.chmod(0o700)
    written(folder / "settings.xml", "<settings><a/></settings>")
    assert {path.name for path in list_folder(folder).recordings} == set(
        json.loads((folder / "expected.json").read_text())
    )


@pytest.mark.parametrize("name", FILES)
def test_each_cut_short_gives_a_warning_or_a_clear_error(data, tmp_path, caplog, name):
    whole, generator = (data / name).read_bytes().rstrip(b"\r\n"), random.Random(4)
    for size in [140, 600, len(whole) - 1, len(whole) // 2, *generator.sample(range(1, len(whole)), 25)]:
        caplog.clear()
        try:
            read(written(tmp_path / (data / name).name, whole[:size]))
        except StreamcoderError:
            continue
        assert re.search("announces|cut short", caplog.text), size


def test_checksums_are_verified(data, tmp_path, caplog):
    read(data / "hospital/muse.xml"), read(data / "exports/holter_ishne.ecg")
    assert "checksum" not in caplog.text
    text = (data / "hospital/muse.xml").read_bytes()
    at = text.rindex(b"<WaveFormData>") + 20
    read(written(tmp_path / "a.xml", text[:at] + b"////" + text[at + 4 :]))
    assert "lead V6 fails its checksum" in caplog.text
    holter = bytearray((data / "exports/holter_ishne.ecg").read_bytes())
    holter[206] ^= 1
    read(written(tmp_path / "a.ecg", holter))
    assert "header fails its checksum" in caplog.text


@pytest.mark.parametrize("kind", ["muse.xml", "aecg.xml", "a.mat", "waveform.dcm", "holter_ishne.ecg"])
def test_fuzzed_files_are_read_or_refused(data, tmp_path, kind):
    made = {
        "muse.xml": muse().encode(),
        "aecg.xml": aecg().replace(" ".join(map(str, WAVE)), "1 2 3").encode(),
        "a.mat": matlab(ECG={"sex": "M", "cell": np.array([1, "a"], object), "data": WAVE[:60]}, fs=500.0),
    }
    whole, generator, outcomes = (
        made.get(kind) or (data / "exports" / kind).read_bytes(),
        random.Random(5),
        set(),
    )
    words = [b"", b"0", b"-1", b"nan", b"1e999", b"1e-320", b"9" * 30, b"\xff\xff\xff\x7f", b"\x0e"]
    numbers = [match.span() for match in re.finditer(rb"(?<=[>\"])[\d,+]+", whole)]
    for _ in range(600):
        damaged, at = bytearray(whole), generator.randrange(min(len(whole), 1200))
        if numbers and generator.random() < 0.5:
            damaged[slice(*generator.choice(numbers))] = generator.choice(words)
        else:
            word = generator.choice([*words, generator.randbytes(1), bytes([generator.randrange(20)])])
            damaged[at : at + len(word)] = word
        try:
            outcomes.add(len(read(written(tmp_path / kind, damaged))) > 0)
        except StreamcoderError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_muse_in_other_spellings(tmp_path, encoding):
    prolog = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\r\n<!-- é -->'
    text = f'{prolog}<!DOCTYPE RestingECG SYSTEM "restecg.dtd">{muse()}'
    block = read(written(tmp_path / "a.xml", text.encode(encoding)))
    assert (block.signal.rate, block.signal.names) == (250, ["I", "aVR"])
    assert np.allclose(block.samples[:, 1], WAVE * 0.00488)


def test_aecg_leads_taken_in_turn_keep_their_times(tmp_path):
    block = read(written(tmp_path / "a.xml", aecg()))
    assert block.signal.start_time == datetime(2026, 3, 1, 10, tzinfo=timezone(timedelta(hours=1)))
    assert (block.signal.rate, block.signal.names, len(block)) == (250, ["I", "aVF"], 1000)
    assert np.allclose(block.samples[500:, 1], 1 + WAVE * 0.005) and np.isnan(block.samples[:500, 1]).all()


def test_xml_expands_nothing_and_has_limits(tmp_path, monkeypatch):
    secret = written(tmp_path / "secret", "V1")
    for subset in ('<!ENTITY a "V1">', f'<!ENTITY a SYSTEM "{secret.as_uri()}">'):
        with pytest.raises(DataError, match="entities"):
            read(written(tmp_path / "a.xml", f"<!DOCTYPE RestingECG [{subset}]>{muse(['&a;'])}"))
    for limit, value in (("MAX_ELEMENTS", 100), ("MAX_BYTES", 100)):
        monkeypatch.setattr(xml, limit, value)
        with pytest.raises(DataError, match="past the limit"):
            read(written(tmp_path / "a.xml", muse(extra="<a/>" * 100)))


def test_dicom_scale_padding_and_zone_as_pydicom_has_them(data, tmp_path):
    dataset = pydicom.dcmread(data / "exports/waveform.dcm")
    group, channel = dataset.WaveformSequence[0], dataset.WaveformSequence[0].ChannelDefinitionSequence[0]
    channel.ChannelSensitivityCorrectionFactor, channel.ChannelBaseline = 1.5, 30
    group.add_new("WaveformPaddingValue", "OW", struct.pack("<h", -2048))
    group.WaveformData = group.WaveformData[:20] + struct.pack("<h", -2048) + group.WaveformData[22:]
    dataset.AcquisitionDateTime, dataset.TimezoneOffsetFromUTC = "20260301100000.5", "-0500"
    dataset.save_as(tmp_path / "a.dcm")
    block, theirs = read(tmp_path / "a.dcm"), dataset.waveform_array(0) / 1000
    absent = np.frombuffer(group.WaveformData, "<i2") == -2048
    assert np.array_equal(block.counts[:, 0] == MISSING, absent) and absent.any()
    assert np.allclose(block.samples[~absent], theirs[~absent])
    assert block.signal.start_time.isoformat() == "2026-03-01T10:00:00.500000-05:00"
    del dataset.WaveformSequence
    dataset.save_as(tmp_path / "a.dcm")
    with pytest.raises(DataError, match="holds no waveform"):
        read(tmp_path / "a.dcm")


def two_dicom_channels(data, tmp_path, **of_second):
    dataset = pydicom.dcmread(data / "hospital/resting.dcm")
    for keyword, value in of_second.items():
        setattr(dataset.WaveformSequence[0].ChannelDefinitionSequence[1], keyword, value)
    dataset.save_as(tmp_path / "a.dcm")
    return read(data / "hospital/resting.dcm"), read(tmp_path / "a.dcm")


@pytest.mark.parametrize(
    "lateness", [{"ChannelOffset": "0.05"}, {"ChannelTimeSkew": "0.05"}, {"ChannelSampleSkew": "50"}]
)
def test_a_dicom_channel_that_is_late_is_put_in_its_place(data, tmp_path, lateness):
    before, after = two_dicom_channels(data, tmp_path, **lateness)
    assert before.signal.rate == 1000
    assert np.array_equal(after.counts[50:, 1], before.counts[:, 1])
    assert np.array_equal(after.counts[:-50, 0], before.counts[:, 0])
    assert (after.counts[:50, 1] == MISSING).all()


@pytest.mark.parametrize("status", ["INVALID", "DISCONNECTED", "TEST DATA", ["OK", "INVALID"]])
def test_a_dicom_channel_that_is_marked_unfit_is_no_lead(data, tmp_path, caplog, status):
    before, after = two_dicom_channels(data, tmp_path, ChannelStatus=status)
    assert after.signal.names == [name for name in before.signal.names if name != "II"]
    assert "marks II as" in caplog.text


def test_muse_leads_taken_in_turn_follow_each_other(tmp_path):
    text = muse().replace("<LeadID>AVR", "<LeadOffsetFirstSample>500</LeadOffsetFirstSample><LeadID>AVR")
    block = read(written(tmp_path / "a.xml", text))
    absent = [MISSING] * 500
    assert block.signal.names == ["I", "aVR"]
    assert block.counts.T.tolist() == [[*WAVE, *absent], [*absent, *WAVE]]


def xli(samples):
    """One lead as Philips packs it: second differences, high bytes before low ones, in 10-bit LZW codes."""
    errors = -np.diff(samples.astype(int), 2)
    words = np.array([*samples[:2], *(errors[1:] + 64), 64], ">i2")
    codes = np.frombuffer(words.tobytes(), np.uint8).reshape(-1, 2).T.ravel()
    bits = np.unpackbits(np.append(codes, 1023).astype(">u2").view(np.uint8)).reshape(-1, 16)[:, 6:]
    chunk = np.packbits(bits).tobytes()
    return struct.pack("<ihh", len(chunk), 1, errors[0]) + chunk


def test_philips_xml_has_its_scale_and_time_and_names_nobody(tmp_path):
    first, second = WAVE, 2 * WAVE[::-1]
    # Of the four derived limb leads, only what the first two do not explain is stored.
    stored = [first, second, *[0 * WAVE] * 4, *[WAVE + lead for lead in range(6)]]
    text = f"""<restingecgdata xmlns="http://www3.medical.philips.com"><documentinfo>
    <documenttype>SierraECG</documenttype><documentversion>1.03</documentversion></documentinfo>
    <dataacquisition date="2026-03-01" time="10:00:05"><signalcharacteristics><samplingrate>500</samplingrate>
    <signalresolution>5</signalresolution><acquisitiontype>STD-12</acquisitiontype>
    <numberchannelsallocated>12</numberchannelsallocated></signalcharacteristics></dataacquisition>
    <patient><lastname>Person</lastname></patient><waveforms>
    <parsedwaveforms dataencoding="Base64" compressmethod="XLI" durationperchannel="1000">
    {base64.b64encode(b"".join(map(xli, stored))).decode()}</parsedwaveforms></waveforms></restingecgdata>"""
    block = read(written(tmp_path / "a.xml", text.encode("utf-16")))
    assert (block.signal.rate, block.signal.start_time) == (500, datetime(2026, 3, 1, 10, 0, 5))
    assert block.signal.names[:7] == ["I", "II", "III", "aVR", "aVL", "aVF", "V1"]
    expected = np.column_stack([first, second, second - first, WAVE + 5]) * 0.005
    assert np.allclose(block.samples[:, [0, 1, 2, 11]], expected)
    assert "Person" not in repr(block.signal)


def test_an_ishne_lead_fault_is_missing(data, tmp_path):
    holter = (data / "exports/holter_ishne.ecg").read_bytes()[:-2] + b"\x00\x80"
    assert np.flatnonzero(read(written(tmp_path / "a.ecg", holter)).counts == MISSING).tolist() == [3599]


def test_matlab_layouts(tmp_path, caplog):
    path = written(
        tmp_path / "a.mat",
        matlab(True, t=np.arange(500) / 250, ecg=WAVE / 100, resp=WAVE, Fs=250, rr=WAVE[:60]),
    )
    block = read(path, rate=None, unit="mV")
    assert (block.signal.rate, block.signal.names) == (250, ["ecg"])
    assert np.allclose(block.samples[:, 0], WAVE / 100)
    assert "no ECG: resp" in caplog.text
    assert sc.open_source(path).left_out == ("arrays of another length and no known rate (rr)",)
    for table in (np.stack([WAVE, -WAVE]), np.stack([WAVE, -WAVE], axis=1)):
        assert np.array_equal(read(written(path, matlab(val=table))).counts[:, 1], -WAVE)
    times = np.arange(500) / 200
    for variables in (
        {"tm": times, "signal": WAVE, "Fs": 200},
        {"data": np.column_stack([times, WAVE]), "fs": 200},
        {"ecg": {"data": WAVE, "fs": 200}, "audio": {"data": np.tile(WAVE, 9), "fs": 8000}},
    ):
        block = read(written(path, matlab(**variables)), rate=None)
        assert (block.signal.rate, block.counts.T.tolist()) == (200, [WAVE.tolist()])
    assert len(read(written(path, "\n".join(map(str, WAVE))))) == 500
    for content, cure in [
        (matlab(val=WAVE), "rate=HZ"),
        (matlab(name="x", age=5), "no array of samples"),
        (b"MATLAB 7.3 MAT-file".ljust(600, b"\0"), "cut short or damaged"),
    ]:
        with pytest.raises(StreamcoderError, match=cure):
            read(written(path, content), rate=None)


def test_matlab_files_beside_other_recordings_are_passed_over(tmp_path):
    for name in ("a/one.edf", "b/two.hea"):
        (tmp_path / name).parent.mkdir()
        sc.decode("sim:?seconds=2", tmp_path / name)
    for name in ("a/one.mat", "a/three.mat", "b/labels.mat"):
        written(tmp_path / name, matlab(val=WAVE))
    written(tmp_path / "a/one.xml", muse())
    listing = list_folder(tmp_path)
    assert [path.name for path in listing.recordings] == ["one.edf", "one.xml", "three.mat", "two.hea"]
    assert [path.name for path in listing.passed_over] == ["one.mat", "labels.mat"]


@pytest.mark.parametrize("day", ["03-25-2020", "25-03-2020", "03/25/2020", "25.03.2020", "Lady Day"])
def test_muse_dates(tmp_path, caplog, day):
    when = f"<AcquisitionDate>{day}</AcquisitionDate><AcquisitionTime>10:00:00</AcquisitionTime>"
    block = read(written(tmp_path / "a.xml", muse(extra=f"<TestDemographics>{when}</TestDemographics>")))
    assert block.signal.start_time == (None if day == "Lady Day" else datetime(2020, 3, 25, 10))
    assert ("start time is unknown" in caplog.text) == (day == "Lady Day")


def test_a_dicom_padding_value_of_zero_takes_only_long_runs(data, tmp_path):
    whole = read(data / "layouts/zero_padding.dcm").counts[:, 0]
    assert MISSING not in whole
    assert (whole == 0).any()
    dataset = pydicom.dcmread(data / "layouts/zero_padding.dcm")
    dataset.WaveformSequence[0].WaveformData = np.append(whole[:4000], np.zeros(1000)).astype("<i2").tobytes()
    dataset.save_as(tmp_path / "padded.dcm")
    padded = read(tmp_path / "padded.dcm").counts[:, 0]
    assert np.array_equal(padded, np.append(whole[:4000], np.full(1000, MISSING)))

"""open_archive: windows from a file, from threads and processes, and over HTTP."""

import contextlib
import multiprocessing
import pickle
import re
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from operator import methodcaller

import numpy as np
import pytest
from sleepecg import detect_heartbeats

import streamcoder as sc
from streamcoder import MISSING, DataError, LinkError, Settings, UsageError
from streamcoder.api.windows import MOST_OPEN
from tests.processes import Child, free_port, posix_only

STARTS = np.random.default_rng(0).integers(0, 590 * 360, 40).tolist()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Ten minutes of three leads as a file, and all of it decoded."""
    path = tmp_path_factory.mktemp("windows") / "a.ecgz"
    sc.encode("sim:?seconds=600&leads=3", path, Settings(restart=10))
    return path, sc.read(path)


def window(start):
    return methodcaller("read", start / 360, start / 360 + 10)


def check(blocks, whole):
    for start, block in zip(STARTS, blocks, strict=True):
        assert block.start == start
        assert np.array_equal(block.counts, whole.counts[start : start + 3600])


@contextlib.contextmanager
def serving(data, ranges=True, signed=""):
    """The URL of `data`, and the sizes of the replies so far."""
    sent = []

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked = ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            body = data[int(asked[1]) : int(asked[2]) + 1] if asked else data
            status = 404 if "a.ecgz" not in self.path else 206 if asked else 200
            self.send_response(status if self.path.endswith(signed) else 403)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            sent.append(len(body := self.do_HEAD()))
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/a.ecgz", sent
        finally:
            server.shutdown()


def test_any_window_of_any_leads_from_many_threads(stored):
    path, whole = stored
    with sc.open_archive(path) as archive, ThreadPoolExecutor(8) as pool:
        assert (archive.length, archive.duration, archive.signal) == (216_000, 600, whole.signal)
        check(pool.map(lambda start: window(start)(archive), STARTS), whole)
        some = archive.read(595, 700, leads=[2, "II"])
        assert some.signal.names == [whole.signal.names[2], "II"]
        assert np.array_equal(some.samples, whole.samples[595 * 360 :, [2, 0]])


def test_it_travels_to_spawned_workers(stored, monkeypatch):
    path, whole = stored
    monkeypatch.chdir(path.parent)
    with sc.open_archive(path.name) as archive:
        monkeypatch.chdir("/")
        assert len(pickle.dumps(archive)) < 500
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            check([one.result() for one in [pool.submit(window(start), archive) for start in STARTS]], whole)


def test_over_http_only_the_index_and_the_windows_bytes_are_fetched(stored):
    path, whole = stored
    size = path.stat().st_size
    with serving(path.read_bytes()) as (url, sent), sc.open_archive(url) as archive:
        assert len(sent) <= 3 and sum(sent) < 3000 < size / 10
        sent.clear()
        check((window(start)(archive) for start in STARTS), whole)
        assert len(sent) == len(STARTS) and max(sent) < size / 10 and np.mean(sent) < size / 25
        with pickle.loads(pickle.dumps(archive)) as again, ThreadPoolExecutor(4) as pool:
            check(pool.map(lambda start: window(start)(again), STARTS), whole)


def test_a_server_without_ranges_is_reported_and_asked_once(stored, caplog):
    path, whole = stored
    with (
        serving(path.read_bytes(), ranges=False) as (url, sent),
        sc.open_archive(f"{url}?key=secret") as archive,
    ):
        check((window(start)(archive) for start in STARTS), whole)
    assert len(sent) == 1
    assert "does not send byte ranges" in caplog.text and "secret" not in caplog.text


def test_a_damaged_remote_archive_reads_as_a_local_one(stored):
    data = stored[0].read_bytes()
    data = data[:9000] + data[9100:-50]
    with serving(data) as (url, _), sc.open_archive(url) as archive:
        assert np.array_equal(archive.read().counts, sc.read(data).counts)
        assert np.array_equal(archive.read(500, 510).counts, sc.read(data, 500, 510).counts)


def test_a_link_that_fails_is_an_error_and_no_gap(stored):
    with serving(stored[0].read_bytes()) as (url, _):
        archive = sc.open_archive(url)
        with pytest.raises(DataError, match="there is no file"):
            sc.open_archive(url.replace("a.ecgz", "b.ecgz"))
    with pytest.raises(LinkError, match="cannot fetch"):
        archive.read(100, 110)
    with pytest.raises(LinkError, match="cannot fetch"):
        sc.open_archive(f"http://127.0.0.1:{free_port()}/a.ecgz")
    with pytest.raises(UsageError, match="nosuch"):
        sc.open_archive("nosuch://a.ecgz")


def test_gaps_are_filled_on_request_and_stay_marked_in_the_counts():
    samples = sc.read("sim:?seconds=30").samples.copy()
    beats = len(detect_heartbeats(samples[:, 0], 360))
    samples[:3] = samples[1000:1010] = samples[:, 1] = np.nan
    data = sc.encode(sc.ArraySource(samples, 360, "mV"), settings=Settings(max_error=0))
    assert np.isnan(sc.read(data).samples[1000, 0])
    filled = sc.open_archive(data).read(fill="linear")
    assert np.allclose(filled.samples[999:1011, 0], np.linspace(samples[999, 0], samples[1010, 0], 12))
    assert np.allclose(filled.samples[:3, 0], samples[3, 0]) and not filled.samples[:, 1].any()
    assert np.array_equal(filled.counts == MISSING, np.isnan(samples))
    assert len(detect_heartbeats(filled.samples[:, 0], 360)) == beats
    assert np.allclose(sc.read(data, fill=-9).samples, np.nan_to_num(samples, nan=-9))


def test_misuse_gets_the_packages_own_errors(stored):
    source, archive = sc.open_source(stored[0]), sc.open_archive(stored[0])
    sc.read(source)
    for misuse, cure in [
        (lambda: sc.read(source), "is closed"),
        (lambda: archive.read(datetime(2026, 1, 1)), "no clock time"),
        (lambda: archive.read("soon"), "H:MM:SS"),
        (lambda: archive.read([1]), "is no time"),
        (lambda: archive.read(float("nan")), "is no time"),
        (lambda: archive.read(5, 5), "before the end"),
        (lambda: archive.read(600), "past the recording"),
        (lambda: archive.read(leads="V9"), "no lead"),
        (lambda: archive.read(fill=[0]), "linear"),
        (lambda: sc.open_archive(7), "no archive"),
        (lambda: archive.close() or archive.read(), "is closed"),
    ]:
        with pytest.raises(UsageError, match=cure):
            misuse()


@pytest.mark.parametrize("suffix", ["hea", "edf", "csv"])
def test_a_file_that_needs_nothing_held_open_can_be_read_again(tmp_path, suffix):
    sc.decode("sim:?seconds=5", tmp_path / f"a.{suffix}")
    source = sc.open_source(tmp_path / f"a.{suffix}")
    assert np.array_equal(sc.read(source).counts, sc.read(source).counts)


def test_a_signed_url_arrives_as_it_is_and_no_error_shows_its_signature(stored):
    query = "?credential=key%2F2026%2Fs3&signature=s3cr3t%2B%3D"
    with serving(stored[0].read_bytes(), signed=query) as (url, _):
        with sc.open_archive(url + query) as archive:
            assert len(archive.read(0, 10)) == 3600
        with pytest.raises(sc.LinkError, match="403") as refusal:
            sc.open_archive(url.replace("//", "//me:passw0rd@") + query + "0")
    assert not re.search("s3cr3t|passw0rd", "".join(traceback.format_exception_only(refusal.value)))
    assert (refusal.value.__cause__, refusal.value.__context__) == (None, None)


def tones(rate, seconds):
    times = np.arange(round(rate * seconds)) / rate
    return np.sin(2 * np.pi * 7 * times) + 0.3 * np.sin(2 * np.pi * 31 * times) + 2


@pytest.mark.parametrize("rate", [100, 128, 249.89, 500, 1000])
def test_a_window_at_another_rate_has_no_edges_and_no_aliases(rate):
    hum = 0.5 * np.sin(2 * np.pi * 170 * np.arange(36000) / 360) * (rate < 300)
    source = sc.ArraySource(np.round(tones(360, 100) + hum, 3), 360, "mV")
    reader = sc.open_archive(sc.encode(source, settings=sc.Settings(quality="lossless", restart=10)))
    window = reader.read(20, 30, rate=rate)
    assert (window.signal.rate, window.start, window.end) == (rate, round(20 * rate), round(30 * rate))
    assert np.abs(window.samples[:, 0] - tones(rate, 100)[window.start : window.end]).max() < 0.002
    whole = reader.read(rate=rate)
    assert np.array_equal(whole.counts[window.start : window.end], window.counts)
    assert abs(len(whole) - 100 * rate) < 1


@pytest.mark.parametrize("rate", [50, 1000])
def test_gaps_and_annotations_keep_their_places_at_another_rate(rate):
    samples = np.full(7200, 1.5)
    samples[1800:2160] = samples[5000] = np.nan
    block = sc.read(sc.ArraySource(samples, 360, "mV"))
    notes = (sc.Annotation(900, 720, "N"), sc.Annotation(7199, label="V"))
    reader = sc.open_archive(sc.encode(replace(block, annotations=notes)))
    read = reader.read(rate=rate)
    missing = np.flatnonzero(np.isnan(read.samples[:, 0])) / rate
    in_gap = (missing > 4.97) & (missing < 6.01)
    assert abs(in_gap.sum() - rate) <= 1 and 0 < (~in_gap).sum() <= 3
    assert (
        np.allclose(missing[~in_gap], 5000 / 360, atol=0.02) and np.nanmax(np.abs(read.samples - 1.5)) < 1e-9
    )
    assert [(one.sample, one.length) for one in read.annotations] == [
        (2.5 * rate, 2 * rate),
        (round(7199 / 360 * rate), 0),
    ]
    with pytest.raises(sc.UsageError, match="rate must be"):
        reader.read(rate=0)


@posix_only
def test_thousands_of_readers_need_few_files(tmp_path):
    content = sc.encode("sim:?seconds=3")
    for number in range(1500):
        (tmp_path / f"{number}.ecgz").write_bytes(content)
    loader = """
import pathlib, resource, sys, streamcoder as sc
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
readers = [sc.open_archive(path) for path in pathlib.Path(sys.argv[1]).iterdir()]
print(sum(len(reader.read(1, 2)) for reader in readers + readers[:100]))
"""
    with Child(tmp_path, program=("-c", loader)) as child:
        assert child.wait() == 0 and child.out == f"{1600 * 360}\n"


def test_a_reader_does_not_go_on_in_another_archive_of_its_name(tmp_path):
    sc.encode("sim:?seconds=3", tmp_path / "a.ecgz")
    reader = sc.open_archive(tmp_path / "a.ecgz")
    other = sc.encode("sim:?seconds=3&seed=5")
    (tmp_path / "a.ecgz").write_bytes(other)
    for _ in range(MOST_OPEN):
        sc.open_archive(other)
    with pytest.raises(sc.DataError, match="has been replaced"):
        reader.read()

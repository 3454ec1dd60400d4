"""`streamcoder serve` as a process, through the faults that it is meant to survive."""

import contextlib
import json
import os
import random
import re
import resource
import signal
import socket
import time
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from streamcoder import MISSING, Beat, Block, read, subscribe, watch
from streamcoder.archive import Archive
from streamcoder.archive.journal import NOT_WRITTEN
from streamcoder.daemon.supervisor import DOWNTIME, FAILED
from streamcoder.stream.backlog import NOT_HELD
from streamcoder.stream.dialling import list_streams
from streamcoder.stream.keys import generate_keys
from tests.daemon.helpers import MONITORED, Ward, joined, journalled
from tests.processes import PATIENCE, ROOT, Child, Relay, free_port
from tests.stream.helpers import ask, dealer, gaps, in_background

PROFILES = ("plain", "adaptive")


def both(source, **keys):
    return [{"name": profile, "source": source, "profile": profile, **keys} for profile in PROFILES]


def by_stream(blocks):
    streams = defaultdict(list)
    for block in blocks:
        streams[block.stream].append(block)
    return streams


def fill(descriptor):
    """Leave no room in a pipe. Opening it anew keeps its other writers blocking."""
    with Path(f"/proc/self/fd/{descriptor}").open("wb", 0) as pipe:
        os.set_blocking(pipe.fileno(), False)
        while pipe.write(b"x"):
            pass


def test_four_daemons_divide_a_ward_behind_one_subscriber(tmp_path):
    sources, wards = {f"bed{i}": f"sim:?seconds=40&seed={i}" for i in range(8)}, []
    for number in range(4):
        (folder := tmp_path / str(number)).mkdir()
        own = [{"name": name, "source": sources[name], "speed": "max"} for name in list(sources)[number::4]]
        wards.append(Ward(folder, *own, monitor=MONITORED, defaults={"quality": "lossless"}))
    with contextlib.ExitStack() as stack:
        for daemon in [stack.enter_context(ward.serve()) for ward in wards]:
            daemon.says("publishing")
        steps = list(subscribe(*(ward.endpoint for ward in wards), since=0, findings=True))
        shares = [ward.metric("samples_total") for ward in wards]
    streams = by_stream(step for step in steps if isinstance(step, Block))
    assert shares == [2 * 40 * 360] * 4
    for name, source in sources.items():
        assert np.array_equal(joined(streams[name]), read(source).counts)
        beats = [step.sample for step in steps if isinstance(step, Beat) and step.stream == name]
        assert beats == [finding.sample for finding in watch(source) if isinstance(finding, Beat)] != []


def test_cuts_and_a_subscriber_stopped_for_ten_seconds_change_nothing(tmp_path):
    streams = both("sim:?seconds=1200", speed=150, restart=10)
    ward, chance = Ward(tmp_path, *streams, publish={"history": 5}, journal={"rotate": 200}), random.Random(1)
    with ward.serve() as daemon, Relay(ward.endpoint, lambda: chance.randrange(1, 15_000)) as relay:
        daemon.says("publishing")
        undisturbed = in_background(by_stream, subscribe(ward.endpoint, since=0))
        with Child("subscribe", relay.endpoint, "--from", 0, "-o", tmp_path / "{stream}.npy") as child:
            child.until(lambda: relay.cuts >= 2 and any(tmp_path.glob("*.npy*")))
            child.send(signal.SIGSTOP)
            thaw = time.monotonic() + 10
            expected = undisturbed.result(PATIENCE)  # which shows that it is not held up
            time.sleep(max(thaw - time.monotonic(), 0))
            child.send(signal.SIGCONT)
            assert child.wait() == 0
    assert relay.cuts >= 10
    original = read("sim:?seconds=1200").samples
    for profile in PROFILES:
        saved = np.load(tmp_path / f"{profile}.npy")
        assert np.array_equal(saved, np.concatenate([block.samples for block in expected[profile]]))
        assert abs(saved - original).max() <= 0.075 + 1e-9


def test_twenty_kills_lose_nothing_that_was_sent(tmp_path):
    ward = Ward(tmp_path, *both("sim", speed=200, restart=5), journal={"rotate": 20, "flush": 0.05})
    chance, live, held = random.Random(1), [], {profile: [] for profile in PROFILES}

    def count_files():
        return np.array([len(list((ward.journal / name).glob("*.ecgz"))) for name in PROFILES])

    with subscribe(ward.endpoint, since=0, timeout=PATIENCE) as subscription:
        following = in_background(live.extend, subscription)
        for kill in range(20):
            files = count_files()
            with ward.serve() as daemon:
                daemon.says("publishing")
                if kill % 4 != 1:  # the others strike while it is sealing and warming up
                    daemon.until(lambda files=files: all(count_files() > files + 1))
                time.sleep(chance.uniform(0, 0.15))
                assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
            for profile, before in held.items():
                held[profile] = journalled(ward, profile)
                assert held[profile][: len(before)] == before
        with ward.serve() as daemon:
            for name, messages in held.items():
                daemon.until(
                    lambda n=name, end=messages[-1].end: any(b.stream == n and b.start > end for b in live)
                )
            assert daemon.stop() == 0
    following.result(PATIENCE)
    original = read("sim:?seconds=3000").counts
    for profile, blocks in by_stream(live).items():
        holes = gaps(blocks)
        assert {cause for *_, cause in holes} == {DOWNTIME}
        assert 15 <= len(holes) <= 20
        stored = []
        for path in sorted((ward.journal / profile).glob("*.ecgz")):
            with Archive(path) as archive:
                assert archive.finished
                stored += archive.blocks(atoms=True)
        assert gaps(stored)[: len(holes)] == holes
        run = 0  # the simulator starts anew after each gap
        for block, kept in zip(blocks, stored[: len(blocks)], strict=True):
            run = block.end if block.gap else run
            if not block.gap and block.end - run <= len(original):
                assert np.array_equal(block.counts, kept.counts)
                assert abs(block.counts - original[block.start - run : block.end - run]).max() <= 15


def test_history_that_has_expired_is_a_gap_and_keys_guard_the_rest(tmp_path):
    with contextlib.chdir(tmp_path):
        for name in ("ward", "nurse"):
            generate_keys(name)
    publish = {"history": 1, "key": "ward.key_secret", "allow": ["nurse.key"]}
    journal = {"max_megabytes": 0.01, "flush": 0.05}
    ward = Ward(tmp_path, *both("sim:?seconds=900", speed="max", restart=5), publish=publish, journal=journal)
    keys = {"key": tmp_path / "nurse.key_secret", "server_key": tmp_path / "ward.key"}
    with ward.serve() as daemon:
        daemon.until(lambda: daemon.log.count("has ended") == 2)

        def size(name):
            with contextlib.suppress(FileNotFoundError):
                return sum(path.stat().st_size for path in (ward.journal / name).iterdir())

        daemon.until(lambda: all((size(name) or 1e9) <= 10_000 for name in PROFILES))
        with Child("info", ward.endpoint) as stranger:
            assert (stranger.wait(), stranger.out) == (1, "")
            assert "it needs --key" in stranger.log
        streams = by_stream(subscribe(ward.endpoint, since=0, **keys))
        assert ward.metric("unserved_samples_total") == sum(len(streams[name][0]) for name in PROFILES)
        for name in PROFILES:
            first = journalled(ward, name)[0].start
            assert gaps(streams[name]) == [(0, first, NOT_HELD)]
            assert streams[name][-1].end == 900 * 360
            inside = list(subscribe(ward.endpoint, name=name, since=(first + 1100) / 360, **keys))
            assert np.array_equal(joined(inside), joined(streams[name][3:]))


def test_a_full_disk_is_reported_while_delivery_goes_on(tmp_path):
    ward = Ward(tmp_path, {"name": "bed", "source": "sim", "speed": 100, "max_error": 0})
    log, writer = os.pipe()  # which the limit does not touch
    with ward.serve(stderr=writer) as daemon, os.fdopen(log) as lines:
        os.close(writer)
        daemon.until(lambda: ward.metric("samples_total"))
        # Like a full disk, a limit on the size of files makes `write` fail, and it needs no privileges.
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10, limits[1]))
        assert any("cannot write the journal" in line for line in lines)
        status, body = ward.get("/health")
        assert (status, json.loads(body)["problems"]) == (503, ["bed: the journal cannot be written"])
        assert ward.metric("journal_errors_total") >= 1
        with subscribe(ward.endpoint, since=0) as subscription:
            sent = list_streams(ward.endpoint)[0].end // 500
            counts = joined(list(islice(subscription, sent + 20)))
        assert np.array_equal(counts, read("sim", end=len(counts) / 360).counts)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        daemon.until(lambda: ward.get("/health")[0] == 200)
        assert daemon.stop() == 0
    assert [message.cause for message in journalled(ward, "bed") if hasattr(message, "cause")] == [
        NOT_WRITTEN
    ]


@pytest.mark.parametrize("log_is_blocked", [False, True])
def test_sigterm_flushes_and_exits_while_blocked(tmp_path, log_is_blocked):
    os.mkfifo(tmp_path / "unopened")
    log, writer = os.pipe()
    with socket.create_server(("127.0.0.1", 0)) as device, os.fdopen(log), os.fdopen(writer, "wb", 0) as pipe:
        device.settimeout(PATIENCE)
        raw = {"format": "int16", "rate": 360, "max_error": 0}
        ward = Ward(
            tmp_path,
            {"name": "device", "source": f"tcp://127.0.0.1:{device.getsockname()[1]}", **raw},
            {"name": "pipe", "source": "unopened", **raw},
            {"name": "flood", "source": "sim", "speed": "max", "max_error": 0},
            journal={"flush": 3600},
        )
        with (
            ward.serve(stderr=pipe) as daemon,
            device.accept()[0] as connection,
            subscribe(ward.endpoint, name="flood", timeout=PATIENCE) as frozen,
        ):
            counts = np.arange(1234, dtype="<i2")
            connection.sendall(counts.tobytes())
            next(iter(frozen))
            daemon.until(lambda: ward.metric("samples_total", stream="device") >= 1000)
            if log_is_blocked:
                fill(writer)
            assert daemon.stop() == 0
    (path,) = (ward.journal / "device").glob("*.ecgz")
    stored = read(path).counts[:, 0]
    assert np.array_equal(stored, counts[: len(stored)])
    assert len(stored) >= 1000 if log_is_blocked else len(stored) == len(counts)


def test_a_source_that_fails_is_restarted_and_stops_no_other(tmp_path):
    port, samples = free_port(), np.arange(1000)
    np.save(tmp_path / "loop.npy", samples)
    ward = Ward(
        tmp_path,
        {"name": "good", "source": "sim", "speed": 20},
        {"name": "device", "source": f"tcp://127.0.0.1:{port}", "format": "int16", "rate": 360},
        {"name": "file", "source": "loop.npy", "rate": 360, "speed": 20, "loop": True},
        defaults={"max_error": 0},
    )
    with ward.serve() as daemon:
        daemon.until(lambda: ward.metric("samples_total", stream="file") >= 3000)
        (tmp_path / "loop.npy").rename(tmp_path / "away.npy")
        daemon.says("file: .* trying again")
        daemon.until(lambda: ward.metric("source_failures_total", stream="file"))
        status, body = ward.get("/health")
        assert status == 503
        assert json.loads(body)["streams"] == {"good": "running", "device": "failed", "file": "failed"}
        assert ward.metric("up") == 1
        (tmp_path / "away.npy").rename(tmp_path / "loop.npy")
        with socket.create_server(("127.0.0.1", port)) as device:
            device.settimeout(PATIENCE)
            with device.accept()[0] as connection, subscribe(ward.endpoint, name="device", since=0) as blocks:
                connection.sendall(samples.astype("<i2").tobytes())
                assert np.array_equal(joined(list(islice(blocks, 2)))[:, 0], samples)
        lost = daemon.until(lambda: ward.metric("gap_samples_total", stream="file", cause=FAILED))
        assert ward.metric("gap_samples_total", stream="good") == 0
        assert daemon.stop() == 0
    counts = np.concatenate(
        [read(path).counts[:, 0] for path in sorted((ward.journal / "file").glob("*.ecgz"))]
    )
    present = counts[counts != MISSING]
    assert len(counts) - len(present) == lost
    assert np.array_equal(present, np.resize(samples, len(present)))


def test_three_hundred_journals_fit_a_low_limit_on_open_files(tmp_path):
    streams = [{"name": f"bed{n}", "source": "sim:?leads=1"} for n in range(300)]
    ward = Ward(tmp_path, *streams)
    limit = "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (256, r.getrlimit(r.RLIMIT_NOFILE)[1]))"
    with ward.serve(program=("-c", f"{limit}; from streamcoder.cli import main; main()")) as daemon:
        daemon.until(lambda: len(list(ward.journal.glob("*/*.ecgz"))) == 300 or "cannot" in daemon.log)
        assert ward.metric("journal_errors_total") == 0
        assert len(list_streams(ward.endpoint)) == 300
        assert daemon.stop() == 0


def test_without_prometheus_client_only_the_metrics_are_missing(tmp_path):
    ward = Ward(tmp_path, {"name": "bed", "source": "sim"})
    code = "import sys; sys.modules['prometheus_client'] = None; from streamcoder.cli import main; main()"
    with ward.serve(program=("-c", code)) as daemon:
        daemon.says(r"(?s)there is no /metrics.*\[metrics\].*publishing")
        assert ward.get("/metrics")[0] == 404
        assert "bed" in ward.get("/health")[1]


def test_events_reach_the_log_the_metrics_and_the_page(tmp_path):
    name = 'bed "1"/<b>'
    ward = Ward(
        tmp_path,
        {"name": name, "source": "sim:?seconds=90", "speed": "max"},
        monitor={"enabled": True, "fast": 50},
    )
    with ward.serve() as daemon:
        daemon.until(lambda: '"ended"' in ward.get("/health")[1])
        assert re.search(r'WARNING bed "1"/<b> .*fast.* began', daemon.log, re.I)
        assert ward.metric("events_total", stream=name, kind="fast") >= 1
        assert ward.metric("samples_total", stream=name) == 90 * 360
        assert ward.metric("sr", lead="II") > 5
        assert ward.metric("bits_total") == sum(block.bits for block in subscribe(ward.endpoint, since=0))
        assert ward.get("/health")[0] == 200
        assert "<html" in ward.get("/")[1]
        with dealer(ward.endpoint) as client:
            ask(client, ask="subscribe")
            daemon.until(lambda: ward.metric("subscribers") == 1)
        served = set(re.findall(r"^# TYPE (streamcoder_\w+)", ward.get("/metrics")[1], re.M))
    documented = set(re.findall(r"`(streamcoder_\w+)`", (ROOT / "docs/daemon.md").read_text()))
    assert served == documented


def test_the_simulated_ward_runs_as_it_is(tmp_path):
    text = (ROOT / "configs/ward.toml").read_text()
    endpoint, path = f"tcp://127.0.0.1:{free_port()}", tmp_path / "configs/ward.toml"
    path.parent.mkdir()
    path.write_text(text.replace("tcp://127.0.0.1:5556", endpoint).replace(":8080", ":0"))
    with Child("serve", path) as daemon, subscribe(endpoint, timeout=PATIENCE) as subscription:
        seen = set()
        for block in subscription:
            seen.add(block.stream)
            if len(seen) == text.count("[[stream]]"):
                break
        assert daemon.stop(signal.SIGINT) == 0
    assert {path.parent.name for path in (tmp_path / "journal").rglob("*.ecgz")} == seen


def test_clock_time_holds_through_a_restart_and_a_step_of_the_wall_clock(tmp_path):
    ward = Ward(tmp_path, {"name": "bed", "source": "sim"}, monitor={"enabled": True})
    later = "import time; now = time.time; time.time = lambda: now() + 3600"
    moments = []
    for prelude in ("pass", later):
        with ward.serve(program=("-c", f"{prelude}; from streamcoder.cli import main; main()")) as daemon:
            daemon.until(lambda: ward.metric("samples_total"))
            counters = ward.get("/metrics")[1]
            with subscribe(ward.endpoint) as blocks:
                moments.append((next(block for block in blocks if not block.gap), time.time()))
            assert daemon.stop() == 0
    (first, first_at), (last, last_at) = moments
    assert (last.start - first.start) / 360 == pytest.approx(last.time - 3600 - first.time, abs=0.1)
    assert 0 < first_at - first.time < 60
    assert 0 < last_at + 3600 - last.time < 60
    signal = read(ward.journal / "bed").signal
    for block in (first, last):
        assert signal.time_of(block.start).timestamp() == pytest.approx(block.time, abs=0.1)
        assert block.signal.time_of(block.start).timestamp() == pytest.approx(block.time, abs=0.1)
    assert 'events_total{kind="pause",stream="bed"} 0' in counters
    assert 'gap_samples_total{cause="the source stalled",stream="bed"} 0' in counters


def test_an_adaptive_journal_goes_on_after_a_kill(tmp_path):
    bed = {"name": "bed", "source": "sim:?seconds=30", "speed": 50, "profile": "adaptive"}
    ward, original = Ward(tmp_path, bed), read(bed["source"]).counts
    for _ in range(2):
        with ward.serve() as daemon:
            daemon.says("has ended")
            with subscribe(ward.endpoint, since=0) as blocks:
                served = list(blocks)
    assert [block.gap for block in served if block.gap] == [DOWNTIME]
    stored = read(ward.journal / "bed").counts
    assert np.array_equal(stored, joined(served))
    assert 5 * max(abs(run - original).max() for run in (stored[:10800], stored[-10800:])) <= 75
    for path in (ward.journal / "bed").glob("*.ecgz"):
        with Archive(path) as archive:
            assert archive.header.version == 2

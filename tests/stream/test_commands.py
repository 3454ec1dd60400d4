"""`publish` and `subscribe`, as their users run them."""

import json
import queue
import re
import signal
import socket
import time

import numpy as np
import pytest

from streamcoder import DataError, LinkError, Settings, Source, encode, publish, read, subscribe
from streamcoder.cli import run
from tests.processes import PATIENCE, ROOT, Child, free_endpoint, posix_only, wait_until
from tests.stream.helpers import ANY_PORT, SEGMENT, ask, dealer, in_background, publishing


def published(source, *settings, **options):
    """The endpoint of `publish` in another thread, and its future."""
    endpoints = queue.SimpleQueue()
    done = in_background(publish, source, ANY_PORT, *settings, on_bound=endpoints.put, **options)
    return endpoints.get(timeout=PATIENCE), done


def joined(blocks):
    return np.concatenate([block.counts for block in blocks])


def test_record_231_goes_through_two_processes_within_the_default_bound(data, tmp_path):
    import wfdb

    endpoint, out = free_endpoint(), tmp_path / "out.npy"
    with Child(
        "publish", data / "mitdb/231", "--bind", endpoint, "--speed", "max", "--wait-for", 1
    ) as publisher:
        publisher.says("publishing")
        with Child("subscribe", endpoint, "-o", out) as subscriber:
            assert (subscriber.wait(), publisher.wait()) == (0, 0)
        assert "had not confirmed" not in publisher.log
    errors = 1000 * (np.load(out) - wfdb.rdrecord(str(data / "mitdb/231")).p_signal)
    assert errors.shape == (650_000, 2)
    assert np.sqrt(np.mean(errors.reshape(-1, SEGMENT, 2) ** 2, axis=1)).max() <= 15 + 1e-6
    assert abs(errors).max() <= 75 + 1e-6


@posix_only
def test_ctrl_c_ends_each_command_with_what_was_received_saved(tmp_path):
    endpoint, first, second = free_endpoint(), tmp_path / "first.npy", tmp_path / "second.ecgz"
    with (
        Child(
            "publish", "sim", "--bind", endpoint, "--speed", 20, "--wait-for", 2, "--max-error", 0
        ) as publisher,
        Child("subscribe", endpoint, "-o", first, "--timeout", PATIENCE) as leaving,
        Child("subscribe", endpoint, "-o", second, "--timeout", PATIENCE) as staying,
    ):
        leaving.until(lambda: any(path.stat().st_size > 40_000 for path in tmp_path.glob("*first*")))
        assert leaving.stop(signal.SIGINT) == 130
        assert publisher.stop(signal.SIGINT) == 130
        assert staying.wait() == 0
    for saved in (np.load(first), read(second).samples):
        assert len(saved) >= 4 * SEGMENT
        assert np.array_equal(saved, read("sim", end=len(saved) / 360).samples)


@pytest.mark.parametrize(
    "command", [("publish", "sim", "--wait-for", 1, "--bind"), ("subscribe", "--timeout", "inf")]
)
@posix_only
def test_ctrl_c_ends_a_command_that_is_waiting(command):
    with Child(*command, free_endpoint()) as child:
        child.says("waiting for")
        assert child.stop(signal.SIGINT) == 130


def test_the_client_in_the_docs_reads_atoms_and_coefficients():
    (code,) = re.findall(r"```python\n([^`]*zmq.DEALER[^`]*)```", (ROOT / "docs/protocol.md").read_text())
    assert len(code.splitlines()) <= 25
    assert "streamcoder" not in code
    endpoint, done = published("sim:?seconds=5", speed="max", wait_for=2)
    with Child(code.replace("tcp://127.0.0.1:5556", endpoint), program=["-c"]) as client:
        blocks = list(subscribe(endpoint))
        assert client.wait() == 0
        assert client.out.splitlines() == [
            f"sim {block.start} {lead} {atoms.tolist()} {coefficients.tolist()}"
            for block in blocks
            for lead, atoms, coefficients in zip(("II", "V1"), block.atoms, block.coefficients, strict=True)
        ]
    assert [len(block) for block in blocks] == [500, 500, 500, 300]
    done.result(PATIENCE)


def test_no_segment_comes_before_its_time():
    endpoint, done = published("sim:?seconds=14", speed=20, wait_for=1)
    arrivals = [(block, time.time()) for block in subscribe(endpoint)]
    done.result(PATIENCE)
    assert len(arrivals) == 11
    assert all(arrived >= block.time + len(block) / 7200 - 0.005 for block, arrived in arrivals)
    assert arrivals[-1][0].time - arrivals[0][0].time == pytest.approx(5000 / 7200, abs=0.2)


def test_an_archive_is_replayed_with_its_very_samples(tmp_path):
    encode("sim:?seconds=30", tmp_path / "a.ecgz")
    endpoint, done = published(tmp_path / "a.ecgz", speed="max", wait_for=1)
    assert np.array_equal(joined(subscribe(endpoint)), read(tmp_path / "a.ecgz").counts)
    done.result(PATIENCE)


def test_at_the_end_publish_waits_a_bounded_time(caplog):
    endpoint, done = published("sim:?seconds=5", speed="max", wait_for=1, linger=0.2)
    with dealer(endpoint) as client:
        ask(client, ask="subscribe", client="never says bye")
        done.result(PATIENCE)
    assert "1 of the subscribers had not confirmed the end" in caplog.text


def test_at_full_speed_publish_does_not_outrun_its_history(monkeypatch):
    for module in ("channel", "roster"):
        monkeypatch.setattr(f"streamcoder.stream.{module}.MAX_HISTORY_BYTES", 30_000)
    endpoint, done = published("sim:?seconds=600", Settings(max_error=0), speed="max", wait_for=1)
    assert np.array_equal(joined(subscribe(endpoint)), read("sim:?seconds=600").counts)
    done.result(PATIENCE)


def test_what_a_failing_source_gave_is_delivered_without_an_end_mark():
    original = read("sim:?seconds=5")

    class Failing(Source):
        name, signal = "failing", original.signal

        def __iter__(self):
            yield original
            raise DataError("the cable fell out")

    endpoint, done = published(Failing(), Settings(max_error=0), speed="max", wait_for=1)
    blocks = []
    with pytest.raises(LinkError, match="went away before its streams ended"):
        blocks.extend(subscribe(endpoint))
    assert np.array_equal(joined(blocks), original.counts)
    with pytest.raises(DataError, match="the cable fell out"):
        done.result(PATIENCE)


def test_a_device_is_read_while_its_subscriber_is_awaited():
    counts, endpoint = np.arange(3000, dtype="<i2"), free_endpoint()
    with socket.create_server(("127.0.0.1", 0)) as device:
        device.settimeout(PATIENCE)
        source = f"tcp://127.0.0.1:{device.getsockname()[1]}", "--format", "int16", "--rate", 360
        with (
            Child("publish", *source, "--max-error", 0, "--bind", endpoint, "--wait-for", 1),
            device.accept()[0] as connection,
            dealer(endpoint) as client,
        ):
            connection.sendall(counts.tobytes())
            wait_until(lambda: time.sleep(0.1) or ask(client, ask="list")["streams"][0]["end"] == 3000)
            with subscribe(endpoint) as subscription:
                blocks = [block for _, block in zip(range(6), subscription, strict=False)]
    assert np.array_equal(joined(blocks)[:, 0], counts)


def test_info_lists_the_streams(capsys):
    with publishing(3, "adaptive") as publisher:
        assert run(["info", publisher.endpoint, "--json"]) == 0
    (stream,) = json.loads(capsys.readouterr().out)["streams"]
    assert (stream["name"], stream["samples"], stream["profile"]) == ("bed", 1500, "adaptive")


def test_a_users_mistake_gets_one_line(capsys):
    with publishing(1) as publisher:
        for words, cause in [
            (["publish", "sim", "--bind", publisher.endpoint], "in use; stop what uses it"),
            (["publish", "sim", "--bind", ANY_PORT, "--speed", "0"], "the speed must be"),
            (["publish", "absent", "--bind", ANY_PORT], "there is no file"),
            (["subscribe", free_endpoint(), "--timeout", "0.1"], "nobody is publishing"),
            (["subscribe", publisher.endpoint, "--name", "cot"], "there is no stream 'cot'"),
            (["subscribe", publisher.endpoint, "--key", "a.key_secret"], "--server-key"),
        ]:
            assert run(words) != 0
            (line,) = capsys.readouterr().err.splitlines()
            assert cause in line


def test_publish_takes_numpy_scalars(caplog):
    caplog.set_level("INFO")
    numbers = {"speed": np.float16(999), "wait_for": np.int64(1), "linger": np.float16(200)}
    endpoint, done = published("sim:?seconds=5", history=np.float16(900), **numbers)
    wait_until(lambda: done.done() or "waiting for 1 subscriber" in caplog.text)
    assert len(joined(subscribe(endpoint, timeout=np.float16(200)))) == 1800
    done.result(PATIENCE)

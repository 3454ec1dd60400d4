"""A reload changes what was changed, and nothing else."""

import contextlib
import json
import signal
import socket

import msgpack
import numpy as np
import pytest

from streamcoder import LinkError, read, subscribe
from streamcoder.codec import Gap
from streamcoder.stream.keys import generate_keys, key_pair, public_key
from tests.daemon.helpers import MONITORED, Ward, is_finished, joined, journalled
from tests.processes import PATIENCE, Child, Relay, free_endpoint, free_port
from tests.stream.helpers import gaps, in_background, listener


def bed(name, **more):
    return {"name": name, "source": "sim", "speed": 40, "max_error": 0} | more


def reload(daemon):
    before = daemon.log.count("reloaded")
    daemon.send(signal.SIGHUP)
    daemon.until(lambda: daemon.log.count("reloaded") > before)


def of(name, blocks):
    return [block for block in blocks[:] if block.stream == name]


def goes_on(daemon, received):
    count = len(received())
    daemon.until(lambda: len(received()) > count + 20)


def is_whole(blocks):
    return not gaps(blocks) and np.array_equal(joined(blocks), read("sim", end=blocks[-1].end / 360).counts)


def test_streams_are_added_changed_and_removed_under_load_while_the_others_lose_nothing(tmp_path):
    steady = [bed(f"steady{n}", profile=["plain", "adaptive"][n % 2]) for n in range(4)]
    ward = Ward(tmp_path, *steady, bed("moved"), bed("recoded"), bed("gone"), monitor=MONITORED)
    blocks, gone = [], []
    with ward.serve() as daemon, subscribe(ward.endpoint, since=0, timeout=PATIENCE) as subscription:
        following = in_background(blocks.extend, subscription)
        leaving = in_background(gone.extend, subscribe(ward.endpoint, name="gone", since=0, timeout=PATIENCE))
        daemon.until(lambda: gone and len({block.stream for block in blocks[:]}) == 7)
        changed = bed("moved", speed=41), bed("recoded", leads=[0]), bed("new")
        for _ in range(2):  # the second changes nothing
            ward.configure(*steady, *changed, monitor=MONITORED)
            reload(daemon)
            for name in ("steady0", "moved", "recoded", "new"):
                goes_on(daemon, lambda name=name: of(name, blocks))
        leaving.result(PATIENCE)
        assert "added new; changed moved, recoded; removed gone" in daemon.log
        names = {"steady0", "steady1", "steady2", "steady3", "moved", "recoded", "new"}
        assert {one["name"] for one in json.loads(ward.get("/api/streams")[1])["streams"]} == names
        assert ward.health()["streams"] == dict.fromkeys(names, "running")
        assert [one["stream"] for one in ward.events() if one["kind"] == "gap"] == ["moved"]
        removed_at = len(of("gone", blocks))
        ward.configure(*steady, *changed, bed("gone"), monitor=MONITORED)
        reload(daemon)
        goes_on(daemon, lambda: of("gone", blocks))
        subscription.close()
        following.result(PATIENCE)
        assert daemon.stop() == 0
    assert all(is_whole(of(name, blocks)) for name in names - {"moved", "recoded"})
    assert is_whole(gone) and len(gone) == removed_at
    returned = of("gone", blocks)[removed_at:]
    assert is_whole(returned) and returned[0].stay != gone[0].stay
    assert [cause for *_, cause in gaps(of("moved", blocks))] == ["the stream was reconfigured"]
    assert np.array_equal(
        read(ward.journal / "moved").counts[: of("moved", blocks)[-1].end], joined(of("moved", blocks))
    )
    assert (len(gaps(of("recoded", blocks))), of("recoded", blocks)[-1].counts.shape[1]) == (1, 1)
    assert not any(isinstance(message, Gap) for message in journalled(ward, "steady1"))


COUNTING_DAEMON = """
import gc, signal
from streamcoder.cli import main

def count(*_):
    kinds = [kind.__name__ for kind in map(type, gc.get_objects()) if "streamcoder" in str(kind.__module__)]
    of_a_stream = ["Channel", "Pipeline", "Encoder", "Decoder", "Analysis", "JournalSamples"]
    print(*map(kinds.count, of_a_stream), flush=True)

gc.disable()
gc.enable = gc.collect = gc.freeze = lambda: None
signal.signal(signal.SIGUSR1, count)
main()
"""


def test_streams_that_have_gone_are_freed_without_a_collection_which_would_stop_the_others(tmp_path):
    def alive():
        asked = daemon.out.count("\n")
        daemon.send(signal.SIGUSR1)
        daemon.until(lambda: daemon.out.count("\n") > asked)
        return {int(count) for count in daemon.out.splitlines()[-1].split()}

    raw = {"format": "int16", "rate": 360}
    with socket.create_server(("127.0.0.1", 0)) as device:
        visitors = [
            bed("looped", source="sim:?seconds=9", loop=True, profile="adaptive"),
            bed("ended", source="sim:?seconds=9"),
            {"name": "device", "source": f"tcp://127.0.0.1:{device.getsockname()[1]}", **raw},
            {"name": "absent", "source": f"tcp://127.0.0.1:{free_port()}", **raw},
        ]
        ward = Ward(tmp_path, bed("steady"), *visitors, monitor=MONITORED)
        with ward.serve(program=("-B", "-c", COUNTING_DAEMON)) as daemon:
            device.settimeout(PATIENCE)
            with device.accept()[0] as link:
                link.sendall(bytes(20_000))
                daemon.until(lambda: ward.metric("samples_total", stream="device"))
            daemon.until(lambda: ward.metric("samples_total", stream="looped") > 20 * 360)
            assert min(alive()) > 1
            ward.configure(bed("steady"), monitor=MONITORED)
            reload(daemon)
            daemon.until(lambda: alive() == {1})


def test_a_bad_file_changes_nothing_and_a_good_one_takes_thresholds_and_token(tmp_path):
    ward = Ward(tmp_path, bed("a"), monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.until(lambda: ward.health().get("ok") and ward.metric("samples_total"))
        for mistake, words in [
            (lambda: ward.path.write_text("[publish"), "not valid TOML"),
            (ward.path.unlink, "cannot read"),
            (lambda: ward.configure(bed("b"), bed("c", leads=["V9"]), monitor=MONITORED), "no lead 'V9'"),
            (
                lambda: ward.configure(bed("b"), publish={"workers": 7}, monitor=MONITORED),
                "only a restart can change [publish] workers",
            ),
        ]:
            mistake()
            reload(daemon)
            health = daemon.until(
                lambda words=words: words in (ward.health()["reload_error"] or "") and ward.health()
            )
            assert (health["ok"], health["streams"], ward.metric("reload_ok")) == (True, {"a": "running"}, 0)
            assert words in daemon.log
        assert ward.get("/api/reload", b"{}")[0] == 400
        ward.configure(bed("a"), monitor=MONITORED | {"fast": 50})
        assert ward.get("/api/reload", b"{}") == (200, '{"added": [], "changed": [], "removed": []}')
        daemon.until(lambda: ward.metric("events_total", kind="fast"))
        assert (ward.metric("reload_ok"), ward.metric("gap_samples_total")) == (1, 0)
        ward.configure(bed("a"), monitor=MONITORED, http={"token": "new"})
        reload(daemon)
        for path, posted in [("/api/events", None), ("/api/reload", b"{}")]:
            assert ward.get(path, posted)[0] == 401
            assert ward.get(path, posted, Authorization="Bearer new", Origin="http://a.example")[0] == 403
            assert ward.get(path, posted, Authorization="Bearer new")[0] == 200
        assert daemon.stop() == 0


def test_a_revoked_key_is_cut_off_at_once_on_both_sockets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ward", "stays", "goes"):
        generate_keys(name)
    pub = free_endpoint()
    publish = {"pub": pub, "key": "ward.key_secret", "allow": ["stays.key", "goes.key"]}
    ward, blocks, following, listeners = Ward(tmp_path, bed("a"), publish=publish), {}, {}, {}
    with ward.serve() as daemon, contextlib.ExitStack() as stack:
        for name in ("stays", "goes"):
            keys = {"key": f"{name}.key_secret", "server_key": "ward.key"}
            subscription = stack.enter_context(subscribe(ward.endpoint, since=0, timeout=PATIENCE, **keys))
            following[name] = in_background(blocks.setdefault(name, []).extend, subscription)
            curve = dict(zip(["curve_publickey", "curve_secretkey"], key_pair(keys["key"]), strict=True))
            listeners[name] = stack.enter_context(
                listener(pub, curve_serverkey=public_key("ward.key"), **curve)
            )
        daemon.until(lambda: all(blocks.values()) and all(one.poll(0) for one in listeners.values()))
        ward.configure(bed("a"), publish=publish | {"allow": ["stays.key"]})
        reload(daemon)
        revoked_at = ward.metric("samples_total")
        with pytest.raises(LinkError, match="your key"):
            following["goes"].result(PATIENCE)
        spans = []
        while not spans or spans[-1][1] < revoked_at + 30_000:
            if (message := msgpack.unpackb(listeners["stays"].recv_multipart()[1]))[0] == 1:
                spans.append((message[2], message[2] + message[3]))
        last = 0
        while listeners["goes"].poll(0):
            message = msgpack.unpackb(listeners["goes"].recv_multipart()[1])
            last = message[2] if message[0] == 1 else last
        assert max(last, blocks["goes"][-1].start) < revoked_at
        assert [start for start, _ in spans[1:]] == [end for _, end in spans[:-1]]
        assert is_whole(blocks["stays"][:])


def test_a_client_that_was_away_or_saves_one_file_goes_on_with_what_is_left(tmp_path):
    ward, blocks = Ward(tmp_path, bed("a"), bed("b")), []
    with ward.serve() as daemon, Relay(ward.endpoint) as relay:
        daemon.says("publishing")
        with subscribe(relay.endpoint, name=["a", "b"], since=0, timeout=PATIENCE) as subscription:
            in_background(blocks.extend, subscription)
            daemon.until(lambda: of("a", blocks) and of("b", blocks))
            with relay.down():
                ward.configure(bed("a"))
                reload(daemon)
            goes_on(daemon, lambda: of("a", blocks))
        with Child("subscribe", ward.endpoint, "--from", 0, "-o", tmp_path / "a.npy") as saver:
            saver.until((tmp_path / "a.npy.ecgz").exists)
            ward.configure(bed("a"), bed("c"))
            reload(daemon)
            saver.says("the new stream 'c' is not saved")
            ward.configure(bed("c"))
            reload(daemon)
            assert saver.wait() == 0
    assert is_whole(of("a", blocks))
    assert len(np.load(tmp_path / "a.npy")) == journalled(ward, "a")[-1].end


def test_a_saver_goes_on_with_the_others_when_one_stream_is_coded_anew(tmp_path):
    ward = Ward(tmp_path, bed("a"), bed("b"))
    with (
        ward.serve() as daemon,
        Child("subscribe", ward.endpoint, "--from", 0, "-o", tmp_path / "{stream}.ecgz") as saver,
    ):
        saver.until(lambda: len(list(tmp_path.glob("*.ecgz"))) == 2)
        ward.configure(bed("a"), bed("b", max_error=50))
        reload(daemon)
        saver.says("the other streams go on")
        ward.configure(bed("c"))
        reload(daemon)
        saver.until(lambda: is_finished(tmp_path / "a.ecgz"))
    assert (
        len(read(tmp_path / "a.ecgz")) == journalled(ward, "a")[-1].end > len(read(tmp_path / "b.ecgz")) / 2
    )

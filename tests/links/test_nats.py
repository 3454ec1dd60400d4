"""NATS JetStream, with the real server."""

import asyncio
import signal
import subprocess
import time
from datetime import UTC, datetime

import nats
import numpy as np
import pytest

from streamcoder import LinkError, PushSource, Settings, Signal, UsageError, read, subscribe
from streamcoder.archive.timeline import journal_files
from streamcoder.cli import run
from streamcoder.codec import Header, unpack
from streamcoder.stream.dialling import list_streams
from streamcoder.stream.nats.layout import STORE, stream_of, subject_of
from tests.daemon.helpers import MONITORED, Ward, joined
from tests.links.helpers import Cluster, gateway, recording, send, sending
from tests.processes import PATIENCE, posix_only, wait_until
from tests.stream.helpers import gaps, in_background


@pytest.fixture
def broker(tmp_path):
    with Cluster(tmp_path) as server:
        yield server.url


def asked(url, question):
    """What `question(jetstream)` gives, or None if that fails."""

    async def ask():
        client = await nats.connect(url)
        try:
            return await question(client.jetstream(timeout=1))
        except nats.errors.Error:
            return None
        finally:
            await client.close()

    return asyncio.run(ask())


def store(url):
    return asked(url, lambda jetstream: jetstream.stream_info(STORE))


def stored_count(url):
    info = store(url)
    return info.state.messages if info else 0


@pytest.mark.parametrize("name", ["bed1", "a.b", "*", ">", "bed 1", "é%41", "x" * 255])
def test_a_name_is_one_word_of_a_subject(name):
    subject = subject_of(name)
    assert stream_of(subject) == name
    assert subject.count(".") == 1 and not set(subject) & set("*> ")


def test_each_message_is_one_of_jetstreams_and_the_commands_read_them(tmp_path, broker, capsys):
    path, counts = recording(tmp_path, 100)
    name = "ward 3.bed*"
    early = in_background(list, subscribe(broker, name=name))
    time.sleep(0.5)
    send(path, broker, tmp_path / "spool", name=name)
    assert np.array_equal(joined(early.result(PATIENCE)), counts)

    info = store(broker)
    assert (info.config.num_replicas, info.config.max_age) == (1, 0)
    assert info.state.messages == 72 + 2 + 1  # segments, a header for each restart period, and the end
    first = asked(broker, lambda jetstream: jetstream.get_msg(STORE, 1))
    assert first.subject == "streamcoder.ward%203%2Ebed%2A" and isinstance(unpack(first.data), Header)

    [listed] = list_streams(broker)
    assert (listed.name, listed.end, listed.ended) == (name, len(counts), True)
    assert run(["subscribe", broker, "--from", "0", "-o", str(tmp_path / "out.ecgz")]) == 0
    assert np.array_equal(read(tmp_path / "out.ecgz").counts, counts)
    assert run(["info", broker]) == run(["monitor", broker, "--from", "0", "--json"]) == 0
    assert '"type": "beat"' in capsys.readouterr().out
    with pytest.raises(LinkError, match="a broker has no findings"):
        list(subscribe(broker, findings=True))


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_a_subscriber_starts_and_ends_at_a_time(tmp_path, broker, profile):
    whole = read("sim:?seconds=300")
    settings = Settings(quality="lossless", profile=profile)
    send("sim:?seconds=50&seed=3", broker, tmp_path, name="another")
    began = datetime(2026, 3, 1, 22, tzinfo=UTC)
    dated = Signal(360, whole.signal.leads, began)
    send(type(whole)(dated, 0, whole.counts), broker, tmp_path, settings)

    for since, until, first, end in [
        (100, 200, 36_000, 72_000),
        (-100, None, 72_000, 108_000),
        ("2026-03-01T22:02:30Z", "2026-03-01T22:03:20Z", 54_000, 72_000),
    ]:
        blocks = list(subscribe(broker, name="bed", since=since, until=until))
        assert np.array_equal(joined(blocks), whole.counts[first:end])


def test_a_stream_without_a_start_time_is_found_by_its_stamps(tmp_path, broker):
    send("sim:?seconds=2.5", broker, tmp_path, speed=1, delay=0.25)
    blocks = list(subscribe(broker, since=0))
    since, until = (datetime.fromtimestamp(blocks[number].time + 0.1, UTC) for number in (4, 7))
    later = list(subscribe(broker, since=since, until=until))
    assert [block.start for block in later] == [block.start for block in blocks[4:8]]


def test_annotations_are_for_those_who_ask(tmp_path, broker):
    source = PushSource(360, ["II"])
    source.annotate("button", sample=600)
    source.push(np.arange(900))
    source.close()
    send(source, broker, tmp_path)
    for asks, labels in [(True, ["button"]), (False, [])]:
        blocks = subscribe(broker, since=0, annotations=asks)
        assert [one.label for block in blocks for one in block.annotations] == labels


def test_expiry_is_set_only_if_asked_for(tmp_path, broker):
    send("sim:?seconds=3", f"{broker}?max_days=2", tmp_path)
    assert store(broker).config.max_age == 2 * 86400


def test_two_gateways_cannot_send_one_name(tmp_path, broker):
    with sending("sim", broker, tmp_path / "first", speed=20) as first:
        wait_until(lambda: stored_count(broker))
        with pytest.raises(LinkError, match="another gateway is sending"):
            send("sim", broker, tmp_path / "second", speed=1)
        assert not first.done()


@posix_only
def test_daemons_share_a_fleet_and_resume_from_their_journals(tmp_path, broker):
    path, counts = recording(tmp_path, 300)
    wards = {}
    for wing in ("east", "west"):
        (tmp_path / wing).mkdir()
        wards[wing] = Ward(
            tmp_path / wing, feeds=[{"source": broker, "streams": [f"{wing}*"]}], monitor=MONITORED
        )
    east, west = wards.values()
    with west.serve() as steady, sending(path, broker, tmp_path, name="east1", speed=40) as done:
        send(path, broker, tmp_path, name="west1")
        with east.serve() as daemon:
            daemon.until(lambda: east.metric("samples_total"))
        with east.serve() as daemon:
            done.result(PATIENCE)
            send("sim:?seconds=5", broker, tmp_path, name="east1")  # a second timeline
            daemon.until(lambda: daemon.log.count("the stream has ended") == 2)
            assert list(east.health()["streams"]) == ["east1"]
        steady.says("has ended")
        assert list(west.health()["streams"]) == ["west1"]
    assert np.array_equal(read(west.journal / "west1").counts, counts)
    assert [len(read(file.path)) for file in journal_files(east.journal / "east1")] == [len(counts), 1800]
    assert np.array_equal(read(journal_files(east.journal / "east1")[0].path).counts, counts)


@posix_only
def test_a_cluster_loses_nothing_when_its_leader_the_connected_server_and_the_gateway_are_killed(tmp_path):
    path, counts = recording(tmp_path, 1200)
    with Cluster(tmp_path, 3) as cluster:
        urls = [f"nats://127.0.0.1:{port}" for port in cluster.ports]

        def goes_on(url):
            before = wait_until(lambda: stored_count(url))
            wait_until(lambda: stored_count(url) > before + 20)

        blocks = in_background(list, subscribe(cluster.url, name="bed", since=0, timeout=PATIENCE))
        with gateway(path, cluster.url, tmp_path / "spool", "--speed", 10) as first:
            goes_on(cluster.url)
            assert store(cluster.url).config.num_replicas == 3
            leader = int(wait_until(lambda: store(cluster.url).cluster.leader)[1:])
            for victim in (leader, 0):
                cluster.kill(victim)
                goes_on(urls[victim - 1])
                cluster.start(victim)
                wait_until(
                    lambda: (info := store(urls[1])) and all(one.current for one in info.cluster.replicas)
                )
            first.stop(signal.SIGKILL)
        send(path, ",".join(urls), tmp_path / "spool")
        received = blocks.result(PATIENCE)
        assert not gaps(received) and np.array_equal(joined(received), counts)
        headers = stored_count(cluster.url) - 864 - 1
        assert 21 <= headers <= 26  # one for each period, and perhaps one after each failure


@pytest.mark.parametrize("function", ["publish", "subscribe", "info"])
def test_another_machine_needs_credentials_and_is_not_dialled_without(function, capsys):
    words = {"publish": ["publish", "sim", "--connect"]}.get(function, [function])
    assert run([*words, "nats://192.0.2.1"]) == 2
    assert "needs TLS and credentials" in capsys.readouterr().err


def test_tls_and_credentials(tmp_path, monkeypatch, caplog):
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ward -days 2"
    command += f" -addext subjectAltName=IP:127.0.0.1 -out {certificate} -keyout {key}"
    subprocess.run(command.split(), check=True, capture_output=True)
    login = 'authorization { user: gw, password: "s3cret" }\n'
    (tmp_path / "bare").mkdir()
    # So that loopback stands for another machine.
    monkeypatch.setattr("streamcoder.stream.nats.broker._is_loopback", lambda _: False)

    def refusal(url):
        with pytest.raises(LinkError) as raised:
            send("sim", url, tmp_path / "refused", speed=1)
        assert "s3cret" not in str(raised.value)
        return str(raised.value)

    with Cluster(tmp_path / "bare", config=login) as bare:
        url = bare.url.replace("//", "//gw:s3cret@")
        assert "has no TLS" in refusal(url)
        send("sim:?seconds=3", url, tmp_path, insecure=True)

    with Cluster(
        tmp_path, config=f'{login}tls {{ cert_file: "{certificate}", key_file: "{key}" }}'
    ) as server:
        url = server.url.replace("//", "//gw:s3cret@")
        assert "NATS_CA" in refusal(url)
        monkeypatch.setenv("NATS_CA", str(certificate))
        assert "refuses the credentials" in refusal(url.replace("gw:", "other:"))
        with pytest.raises(LinkError, match="refuses the credentials"):
            list(subscribe(url.replace("gw:", "other:")))
        with pytest.raises(UsageError, match="needs TLS and credentials"):
            subscribe(server.url)
        with caplog.at_level("INFO"):
            send("sim:?seconds=3", url, tmp_path)
        monkeypatch.setenv("NATS_USER", "gw")
        monkeypatch.setenv("NATS_PASSWORD", "s3cret")
        assert len(joined(list(subscribe(server.url, since=0)))) == 1080
    assert "s3cret" not in caplog.text + str(list(tmp_path.rglob("*")))

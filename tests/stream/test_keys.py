"""Only listed clients learn anything."""

import contextlib

import msgpack
import pytest
import zmq

from streamcoder import LinkError, UsageError, subscribe
from streamcoder.cli import run
from streamcoder.stream.dialling import list_streams
from streamcoder.stream.keys import check_access, generate_keys, key_pair, public_key
from tests.processes import PATIENCE, posix_only, wait_until
from tests.stream.helpers import dealer, publishing, tape

GUARDED = {"key": "ward.key_secret", "allow": ["nurse.key"]}
NURSE = {"key": "nurse.key_secret", "server_key": "ward.key"}


@pytest.fixture(autouse=True)
def keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ward", "nurse", "stranger"):
        generate_keys(name)


@posix_only
def test_keygen_writes_owner_only_files_and_replaces_none(tmp_path, capsys):
    assert run(["keygen", "new"]) == 0
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("new.*")] == [0o600] * 2
    assert "secret" not in (tmp_path / "new.key").read_text()
    before = key_pair("new.key_secret")
    assert run(["keygen", "new"]) == 2
    assert "exists already" in capsys.readouterr().err
    assert key_pair("new.key_secret") == before


def test_a_listed_client_gets_list_and_history():
    with publishing(3, **GUARDED) as publisher:
        assert list_streams(publisher.endpoint, **NURSE)[0].name == "bed"
        assert tape().matches(list(subscribe(publisher.endpoint, since=0, **NURSE)), 0, 3)


def test_each_publisher_may_have_its_own_key(capsys):
    with publishing(3, **GUARDED) as one, publishing(3, **GUARDED | {"key": "stranger.key_secret"}) as other:
        words = ["subscribe", one.endpoint, other.endpoint, "--from", "0", "--key", "nurse.key_secret"]
        assert run([*words, "--server-key", "ward.key", "--server-key", "stranger.key"]) == 0
        assert len(capsys.readouterr().out.splitlines()) == 6
        assert run([*words, *["--server-key", "ward.key"] * 3]) == 2


@pytest.mark.parametrize(
    ("guard", "client", "message"),
    [
        (GUARDED, {}, "it needs `key` and `server_key`"),
        (GUARDED, NURSE | {"key": "stranger.key_secret"}, "does not allow your key"),
        (GUARDED, NURSE | {"server_key": "stranger.key"}, "`server_key` is not its key"),
        ({}, NURSE, "it uses no keys"),
    ],
)
def test_a_wrong_key_gets_a_message(guard, client, message, monkeypatch):
    monkeypatch.setattr("streamcoder.stream.connection.REBUFFED", 1.0)
    with publishing(3, **guard) as publisher:
        with pytest.raises(LinkError, match=message):
            next(iter(subscribe(publisher.endpoint, since=0, **client)))
        with pytest.raises(LinkError, match=message):
            list_streams(publisher.endpoint, **client)


def test_bare_clients_without_a_listed_key_get_no_frame(caplog):
    public, secret = key_pair("stranger.key_secret")
    unlisted = {
        "curve_publickey": public,
        "curve_secretkey": secret,
        "curve_serverkey": public_key("ward.key"),
    }
    with publishing(3, **GUARDED) as publisher, contextlib.ExitStack() as stack:
        ways = [{}, {"plain_username": b"nurse", "plain_password": b"nurse"}, unlisted]
        clients = [stack.enter_context(dealer(publisher.endpoint, **way)) for way in ways]
        for client in clients:
            for request in ({"ask": "list"}, {"ask": "subscribe", "since": 0}):
                with contextlib.suppress(zmq.Again):  # it has been thrown out already
                    client.send(msgpack.packb(request), zmq.NOBLOCK)
        wait_until(lambda: "its key is not allowed" in caplog.text)
        assert list_streams(publisher.endpoint, timeout=PATIENCE, **NURSE)
        assert not any(client.poll(100) for client in clients)
        assert not publisher.roster.connected


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_binding_beyond_loopback_needs_keys_or_insecure(host):
    endpoint = f"tcp://{host}:5556"
    with pytest.raises(UsageError, match=r"anyone could listen.*`insecure`"):
        check_access(endpoint, None, [], insecure=False)
    check_access(endpoint, None, [], insecure=True)
    check_access(endpoint, "ward.key_secret", ["nurse.key"], insecure=False)


@pytest.mark.parametrize(
    ("key", "allow", "message"),
    [
        ("ward.key_secret", [], "at least one allowed client key"),
        (None, ["nurse.key"], "needs both"),
        ("ward.key", ["nurse.key"], "holds no secret key"),
        ("ward.key_secret", ["absent.key"], "cannot read the key absent.key"),
        ("ward.key_secret", ["short.key"], "is no key file"),
    ],
)
def test_mistakes_with_keys(key, allow, message, tmp_path):
    (tmp_path / "short.key").write_text('public-key = "abcde"')
    with pytest.raises(UsageError, match=message):
        check_access("tcp://127.0.0.1:5556", key, allow, insecure=False)

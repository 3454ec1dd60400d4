"""What docs/gateways.md tells a new user to do, and what the page then shows."""

import re
import shutil
import signal

import pytest

from streamcoder import LinkError, read, subscribe
from streamcoder.cli import run
from tests.links.helpers import Hub, send
from tests.processes import PATIENCE, ROOT, Child, free_endpoint, posix_only


@posix_only
def test_the_gateway_and_the_hub_run_as_they_are(tmp_path):
    ports = {"tcp://127.0.0.1:5556": free_endpoint(), "tcp://127.0.0.1:5557": free_endpoint(), ":8080": ":0"}
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs")
    for path in configs.glob("*.toml"):
        path.write_text(re.sub("|".join(ports), lambda fixed: ports[fixed[0]], path.read_text()))

    with Child("serve", configs / "gateway.toml") as gateway, Child("serve", configs / "hub.toml") as hub:
        hub.says(r"(?s)taking timeline.*taking timeline")
        with subscribe(ports["tcp://127.0.0.1:5556"], since=0, until=1, timeout=PATIENCE) as blocks:
            assert {(block.stream, block.start) for block in blocks} == {("home1", 0), ("home2", 0)}
        assert gateway.stop() == hub.stop() == 0
    assert read(tmp_path / "hub-journal/home2").signal.names == ["II", "V1"]


@pytest.mark.parametrize("page", ["gateways.md", "nats.md"])
def test_the_manuals_files_are_valid(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NATS_TOKEN", "secret")
    (tmp_path / "gateways").mkdir()
    for name in ("hub", "ward", "analyst", "gateways/gw1"):
        assert run(["keygen", name]) == 0
    files = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
    assert files
    for text in files:
        (tmp_path / "hub.toml").write_text(text)
        assert run(["serve", "hub.toml", "--check"]) == 0, text


@posix_only
def test_a_name_is_given_to_another_key(tmp_path):
    hub = Hub(tmp_path / "hub", keys=["old", "new"])

    def send_as(key):
        send("sim:?seconds=5", hub.port, tmp_path / key, **hub.keys_of(key))

    with hub.running() as daemon:
        send_as("old")
        hub.configure(keys=["new"])
        daemon.send(signal.SIGHUP)
        daemon.says("reloaded")
        with pytest.raises(LinkError, match="belongs to another gateway's key"):
            send_as("new")
        (hub.journal / "bed/origin.json").unlink()
        send_as("new")

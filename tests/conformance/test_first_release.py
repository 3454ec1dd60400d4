"""The programs in the first release's docs still work, and so does a journal that its daemon wrote.

The programs name fixed ports, so each page's run in a network namespace of their own.
"""

import contextlib
import json
import re
import shlex
import shutil
import signal
import tempfile
import urllib.request
from pathlib import Path

import pytest

import streamcoder
from streamcoder.daemon.supervisor import DOWNTIME
from tests.conformance.test_files import digest
from tests.namespace import isolated
from tests.processes import Child, free_endpoint

FOLDER = Path(__file__).with_name("first_release")
PAGES = dict(re.findall(r"^## (\w+)\n(.*?)(?=^## |\Z)", (FOLDER / "programs.md").read_text(), re.M | re.S))
JOURNAL = json.loads((FOLDER / "expected.json").read_text())


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    return [shlex.split(line, comments=True)[1:] for line in "".join(examples(page, "sh")).splitlines()]


def python(code):
    return Child(program=("-u", "-c", code))


def run(words, status=0):
    with Child(*words) as child:
        assert child.wait() == status, child.log
        return child.out


@contextlib.contextmanager
def saving(subscribe):
    """A `subscribe -o` that is ended by Ctrl-C."""
    target = subscribe[-1]
    with Child(*subscribe) as subscriber:
        subscriber.until(lambda: any(path.stat().st_size for path in Path().glob(f"{target}*")))
        yield
        assert subscriber.stop(signal.SIGINT) == 130
    with streamcoder.open_source(target, rate=360) as saved:
        assert saved.length >= 500


@contextlib.contextmanager
def elsewhere():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


@pytest.mark.parametrize("page", ["fidelity", "method"])
def test_the_commands_on_files(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page == "method":
        Path("data").symlink_to(request.getfixturevalue("data"))
    for words in commands(page):
        run(words)
    assert Path(commands(page)[-1][-1 if page == "method" else 3]).stat().st_size > 10_000


def test_a_serial_port_is_still_looked_for():
    if Path("/dev/ttyUSB0").exists():
        pytest.skip("a real device is at /dev/ttyUSB0")
    with Child(*commands("sources")[0]) as publisher:
        assert publisher.wait() == 1
        assert "cannot open /dev/ttyUSB0" in publisher.log


def readme():
    *on_files, publish = commands("README")
    with elsewhere():
        for words in on_files:
            run(words)
        with Child(*publish), python(*examples("README", "python")) as client:
            return client.says(r"500 \(500, 2\) \S")[0]


def python_page():
    with elsewhere(), python("\n".join(examples("python", "python"))) as script:
        assert script.wait() == 0, script.log
        return script.out


def daemon():
    check, serve, info, subscribe = commands("daemon")
    live, *on_a_file = commands("monitoring")
    with elsewhere():
        shutil.copytree(FOLDER / "configs", "configs")
        Path("example.toml").write_text(*examples("daemon", "toml"))
        run(["serve", "example.toml", "--check"])
        run(check)
        with Child(*serve) as ward:
            ward.says("publishing")
            assert "bed4" in run(info)
            with Child(*live) as monitor, saving(subscribe):
                with python(examples("streaming", "python")[0]) as client:
                    client.says(r"(bed1 \d+ .*\n){3}")
                monitor.says("bed1")
            assert ward.stop() == 0
        shutil.copy(FOLDER.parent / "v1/adaptive-templates.ecgz", "holter.ecgz")
        return "".join(run(words) for words in on_a_file)


def streaming():
    publish, info, subscribe, *keygens, guarded, keyed = commands("streaming")
    with elsewhere():
        with Child(*publish):
            assert "sim" in run(info)
            with saving(subscribe), python(examples("streaming", "python")[1]) as client:
                client.says(r"(sim \d+ V1 \[.*\n.*\n){3}")
        for words in keygens:
            run(words)
        # No machine here is called ward.
        with Child(*guarded), Child(*(word.replace("//ward", "//127.0.0.1") for word in keyed)) as subscriber:
            return subscriber.says("II")[0]


def page():
    with elsewhere(), Child(*commands("page")[0]) as demo:
        link = demo.says(r"http://127.0.0.1:8080\S+\s")[0].strip()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(link) as reply:
            return reply.read().decode()


@pytest.mark.parametrize(
    ("scenario", "shown"),
    [
        (readme, "(500, 2)"),
        (python_page, "360.0 ['II', 'V1']"),
        (daemon, '"type": "beat"'),
        (streaming, "II"),
        (page, "<title>"),
    ],
)
def test_the_programs_that_use_ports(scenario, shown):
    assert shown in isolated(scenario)


@pytest.mark.parametrize("stream", JOURNAL)
def test_the_journal_opens_whole(stream):
    whole = streamcoder.read(FOLDER / "journal" / stream)
    assert (len(whole), digest(whole.counts)) == (JOURNAL[stream]["samples"], JOURNAL[stream]["sha256"])


def test_a_daemon_serves_the_journal_and_goes_on_with_it(tmp_path):
    shutil.copytree(FOLDER / "journal", tmp_path / "journal")
    endpoint, config = free_endpoint(), (FOLDER / "journal.toml").read_text()
    config += '\n[defaults]\nquality = "monitor"\n'  # which was the default
    (tmp_path / "journal.toml").write_text(config.replace("tcp://127.0.0.1:5556", endpoint))
    with Child("serve", tmp_path / "journal.toml") as ward:
        ward.says("publishing")
        for stream, expected in JOURNAL.items():
            with streamcoder.subscribe(endpoint, name=stream, since=0) as subscription:
                blocks, old = iter(subscription), []
                while (block := next(blocks)).start < expected["samples"]:
                    old.append(block.counts)
                assert digest(*old) == expected["sha256"]
                assert (block.gap, next(blocks).gap) == (DOWNTIME, None)

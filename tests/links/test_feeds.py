import resource
import signal

import numpy as np
import pytest

from streamcoder import publish, read
from streamcoder.archive.timeline import journal_files
from streamcoder.cli import run
from streamcoder.stream.keys import generate_keys
from tests.daemon.helpers import MONITORED, Ward, journalled
from tests.links.helpers import EXACT, recording
from tests.processes import PATIENCE, free_endpoint, posix_only
from tests.stream.helpers import in_background


def ward_in(folder, *streams, **tables):
    folder.mkdir()
    return Ward(folder, *streams, **tables)


def bed(name, path, **more):
    return {"name": name, "source": str(path), "speed": 60, "max_error": 0, "profile": "adaptive"} | more


@posix_only
def test_a_daemon_takes_the_streams_of_another_that_match_through_restarts_and_a_full_disk(tmp_path):
    path, counts = recording(tmp_path, 700)
    for name in ("up", "down"):
        generate_keys(tmp_path / name)
    keys = {"key": "../up.key_secret", "allow": ["../down.key"]}
    up = ward_in(tmp_path / "up", bed("bed1", path), bed("other", path, speed=1), publish=keys)
    feed = {"source": up.endpoint, "streams": ["bed*"], "server_key": "../up.key"}
    down = ward_in(tmp_path / "down", feeds=[feed], publish={"key": "../down.key_secret"}, monitor=MONITORED)

    with up.serve() as upstream:
        with down.serve() as daemon:
            daemon.until(lambda: down.metric("samples_total") > 20_000)
        with down.serve() as daemon:
            daemon.until(lambda: down.metric("samples_total"))
            limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10_000, limits[1]))
            daemon.until(lambda: down.metric("journal_errors_total"))
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)

            late = bed("bed2", path, speed="max", profile="plain")
            up.configure(bed("bed1", path), bed("other", path, speed=1), late, publish=keys)
            upstream.send(signal.SIGHUP)
            daemon.until(lambda: daemon.log.count("the stream has ended") == 2)
            assert down.health()["streams"] == {"bed1": "ended", "bed2": "ended"}

    for name in ("bed1", "bed2"):
        assert np.array_equal(read(down.journal / name).counts, counts)
        assert journalled(down, name) == journalled(up, name)


def test_each_run_of_a_publisher_is_a_timeline_and_its_absence_is_reported(tmp_path):
    endpoint = free_endpoint()
    ward = Ward(tmp_path, feeds=[{"source": endpoint}])
    with ward.serve() as daemon:
        daemon.until(lambda: ward.health().get("problems") == [f"the link to {endpoint} is lost"])
        for run_number in (1, 2):
            source = f"sim:?seconds=9&seed={run_number}"
            options = {"name": "bed", "speed": np.inf, "wait_for": 1}
            in_background(publish, source, endpoint, EXACT, **options).result(PATIENCE)
            daemon.until(lambda count=run_number: daemon.log.count("the stream has ended") == count)
    stored = {read(file.path).counts.tobytes() for file in journal_files(ward.journal / "bed")}
    assert stored == {read(f"sim:?seconds=9&seed={seed}").counts.tobytes() for seed in (1, 2)}


def test_a_publisher_as_a_plain_source_is_told_to_be_a_feed(tmp_path):
    up = ward_in(tmp_path / "up", {"name": "bed", "source": "sim"})
    down = ward_in(tmp_path / "down", {"name": "bed", "source": up.endpoint})
    with up.serve(), down.serve() as daemon:
        daemon.says(r"is a publisher or a broker.*\[\[feed\]\]")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[gateways]\nbind = "tcp://*:5557"', "anyone could listen"),
        ('[gateways]\nbind = "tcp://*:5557"\nallow = ["gw.key"]', "needs the hub's own key"),
        ('[[feed]]\nsource = "tcp://192.0.2.1:5556"', "anyone on the way could listen"),
        ('[[feed]]\nsource = "nats://user:secret@a b:c"', "is no broker"),
        ('[[feed]]\nsource = "tcp://127.0.0.1:1"\nstreams = []', "names or patterns"),
        ('[feed]\nsource = "tcp://127.0.0.1:1"', "double brackets"),
        ('[publish]\nbind = "tcp://127.0.0.1:*"\nspool = "here"', "are for a gateway"),
        ('[publish]\nconnect = "tcp://127.0.0.1:1"', "[[stream]] tables"),
        (
            '[publish]\nconnect = "tcp://127.0.0.1:1"\n[[stream]]\nname = "a"\nsource = "sim"\ndelay = 61',
            "to 60",
        ),
        (
            '[publish]\nbind = "tcp://127.0.0.1:*"\n[[stream]]\nname = "a"\nsource = "nats://u:secret@h"',
            "[[feed]]",
        ),
    ],
)
def test_a_mistake_in_a_link_gets_one_line(tmp_path, capsys, text, words):
    (tmp_path / "a.toml").write_text(text)
    assert run(["serve", str(tmp_path / "a.toml"), "--check"]) == 2
    error = capsys.readouterr().err
    assert words in error and error.count("\n") == 1 and "secret@" not in error

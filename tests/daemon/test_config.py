"""A mistake in the configuration is reported with its key and the cure."""

import re
import shutil
import time
from itertools import permutations
from types import SimpleNamespace

import pytest

from streamcoder.cli import run
from streamcoder.cli.serve import spec_of
from streamcoder.codec import Settings
from streamcoder.daemon import tables
from streamcoder.daemon.config import load_config
from streamcoder.daemon.served import SILENT_SECONDS, ServedStream
from streamcoder.stream.pipeline import Totals
from tests.processes import ROOT

PUBLISH = '[publish]\nbind = "tcp://127.0.0.1:5556"\n'
STREAM = '[[stream]]\nname = "bed"\nsource = "sim"\n'
SOUND = PUBLISH + STREAM
ALERTS = SOUND + '[alerts]\nwebhook = "http://localhost/"\n'


@pytest.fixture
def check(tmp_path, capsys):
    def check(text, *flags):
        (tmp_path / "ward.toml").write_text(text)
        return run(["serve", str(tmp_path / "ward.toml"), "--check", *flags]), capsys.readouterr().err

    return check


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[publish", "not valid TOML"),
        (STREAM, "[publish] lacks the key 'bind'"),
        (PUBLISH, "there must be 1 to 4096 [[stream]] tables"),
        (PUBLISH + STREAM.replace("[[stream]]", "[stream]"), "write [[stream]]"),
        (PUBLISH + STREAM * 4097, "there must be 1 to 4096"),
        (SOUND + "[jurnal]", "unknown key 'jurnal'; did you mean 'journal'?"),
        (SOUND + "max-error = 5", "unknown key 'max-error'; did you mean 'max_error'?"),
        (SOUND + 'rms = "low"', "rms must be a number"),
        (SOUND + "rms = true", "rms must be a number"),
        (SOUND + "rms = -1", "[[stream]] 1 ('bed'): rms must be a number of 0 or more"),
        (SOUND + 'profile = "best"', "the profile is 'plain' or 'adaptive'"),
        (SOUND + 'family = "Haar7"', "CDF97"),
        (SOUND + 'levels = "many"', "levels"),
        (SOUND + "segment = 0", "segment"),
        (SOUND + "speed = 0", "the speed must be a number above 0, or max"),
        (SOUND + 'leads = ["V9"]', "V9"),
        (SOUND + "leads = [[1.5]]", "lead"),
        (SOUND + "rate = nan", "`rate` must be"),
        (SOUND + STREAM, "[[stream]] 2 ('bed'): another stream has this name"),
        (SOUND.replace('"bed"', '""'), "printable characters"),
        (SOUND.replace('"sim"', '"absent.edf"'), "stream 'bed': there is no file"),
        (SOUND.replace('"sim"', '"serial:/dev/absent"') + 'format = "int16"', "rate"),
        (SOUND.replace("tcp://127.0.0.1:5556", "5556"), "write it like tcp://127.0.0.1:5556"),
        (SOUND.replace("127.0.0.1", "*"), "give keys"),
        (PUBLISH + "history = 0\n" + STREAM, "[publish]: history must be above 0"),
        (PUBLISH + "workers = 5000\n" + STREAM, "workers must be from 1 to 1024"),
        (PUBLISH + 'key = "a.key_secret"\nallow = ["b.key"]\n' + STREAM, "cannot read the key"),
        (SOUND + '[journal]\nfolder = "ward.toml/sub"', "no writable folder"),
        (SOUND + '[journal]\nfolder = "j"\nflush = -1', "[journal]: flush must be above 0"),
        (SOUND + '[http]\naddress = "localhost"', "[http] address"),
        (SOUND + '[http]\naddress = ":8080"\ntoken = "a b"', "[http] token"),
        (
            PUBLISH + 'pub = "tcp://*:5557"\n' + STREAM,
            "[publish] pub, key and allow: tcp://*:5557 can be reached",
        ),
        (SOUND + "[alerts]", "[alerts] lacks the key 'webhook'"),
        (SOUND + '[alerts]\nwebhook = "file:///etc/passwd"', "[alerts] webhook: it is no URL"),
        *(
            (SOUND + f'[http]\naddress = ":0"\ntoken = "{token}"', "printable ASCII")
            for token in ["", "two words", "schlüssel"]
        ),
        (SOUND + '[alerts]\nwebhook = "http://localhost:port/"', "[alerts] webhook: it is no URL"),
        (ALERTS + 'kinds = ["asystole"]', "there is no kind 'asystole'; choose from vf, pause"),
        (ALERTS + "kinds = []", "nothing would be sent"),
        (ALERTS + "[monitor]\nenabled = false", "[alerts] needs the monitor"),
        (SOUND + "[monitor]\nslow = 200", "[monitor]: the slow threshold"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_mistake_gets_one_line(check, text, message):
    status, error = check(text)
    assert status != 0
    assert len(error.splitlines()) == 1
    assert message in error


def test_check_makes_no_journal_and_takes_insecure(check, tmp_path):
    assert check(SOUND.replace("127.0.0.1", "*") + '[journal]\nfolder = "j"', "--insecure") == (0, "")
    assert not (tmp_path / "j").exists()


def test_a_streams_own_bound_replaces_the_default_and_paths_count_from_the_file(tmp_path):
    defaults = '[defaults]\nrms = 5\nprofile = "adaptive"\n'
    other = '[[stream]]\nname = "other"\nsource = "com1_export.csv"\nprdn = 2'
    (tmp_path / "ward.toml").write_text(PUBLISH + defaults + STREAM + other)
    loaded = load_config(tmp_path / "ward.toml")
    first, second = loaded.streams
    assert first.settings == Settings(rms=5, profile="adaptive")
    assert second.settings == Settings(prdn=2, profile="adaptive")
    assert spec_of(loaded, second) == str(tmp_path / "com1_export.csv")


@pytest.mark.parametrize(("default", "own"), list(permutations([{"rms": 5}, {"quality": "diagnostic"}])))
def test_a_quality_and_a_bound_replace_each_other(tmp_path, default, own):
    first, second = ("{} = {!r}\n".format(*next(iter(keys.items()))) for keys in (default, own))
    (tmp_path / "ward.toml").write_text(f"{PUBLISH}[defaults]\nrestart = 2\n{first}{STREAM}{second}")
    assert load_config(tmp_path / "ward.toml").streams[0].settings == Settings(restart=2, **own)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_each_example_is_valid(path, tmp_path, request):
    shutil.copytree(path.parent, tmp_path / "configs")
    if "../data/" in path.read_text():
        (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
    assert run(["serve", str(tmp_path / "configs" / path.name), "--check"]) == 0


def test_the_docs_name_every_key_and_their_example_is_valid(check):
    page = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("daemon", "events"))
    keys = {key for name, table in vars(tables).items() for key in getattr(table, "__struct_fields__", ())}
    keys -= set(tables.TopTable.__struct_fields__)
    assert keys <= set(re.findall(r"`(\w+)`", page))
    assert check(re.findall(r"```toml\n(.*?)```", page, re.S)[0]) == (0, "")


@pytest.mark.parametrize(("state", "problems"), [("starting", 1), ("running", 1), ("ended", 0)])
def test_a_stream_that_sends_nothing_is_unhealthy_unless_it_has_ended(state, problems):
    totals = Totals(last_sent=time.monotonic() - SILENT_SECONDS - 1)
    pipeline = SimpleNamespace(totals=totals, channel=SimpleNamespace(header=None))
    stream = SimpleNamespace(state=state, pipeline=pipeline, consumers=[])
    assert len(list(ServedStream.problems(stream))) == problems

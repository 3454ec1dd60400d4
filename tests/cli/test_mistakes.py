"""Each mistake gets one message with cause and cure, a status, and no change to any file."""

import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

from streamcoder import decode
from tests.cli.helpers import files_in

OF_THE_CALLER = [
    ("", "--help"),
    ("encode a.ecgz", "required: -o"),
    ("info a.ecgz --jsn", "streamcoder info --help"),
    ("encode r -o b.ecgz --rms many", "--rms"),
    ("encode r -o b.ecgz --rms -1", "0 or more"),
    ("encode r -o b.ecgz --prd nan", "0 or more"),
    ("encode r -o b.ecgz --family haar2", "choose from"),
    ("encode r -o b.ecgz --levels 3-7", "like 3:7"),
    ("encode r -o b.ecgz --shift 0.3", "0.25"),
    ("encode r -o b.ecgz --segment 99999", "the limit"),
    ("encode r -o b.ecgz --restart 301", "at most 300"),
    ("encode r -o b.ecgz --lead V9", "1 'V1'"),
    ("encode r -o b.ecgz --workers 0", "from 1"),
    ("encode r -o b.ecgz --workers 2 --scheduler x", "not allowed with"),
    ("encode r r.csv -o b.ecgz", "give -o a folder"),
    ("encode r sim - -o out", "by itself"),
    ("encode r -o b.npy", ".ecgz"),
    ("encode r -o -", ".ecgz"),
    ("encode r.npy -o b.ecgz", "add --rate"),
    ("encode r.npy --rate 360 --rms 5 -o b.ecgz", "give --unit"),
    ("encode sim -o b.ecgz", "sim:?seconds=60"),
    ("encode sim:?seconds=1 -o b.ecgz --scheduler x", "drop --scheduler"),
    ("encode a.ecgz -o a.ecgz", "is the input"),
    ("encode a.ecgz -o link.ecgz", "is the input"),
    ("encode a.ecgz -o . --rms 20", "is the input"),
    ("decode a.ecgz -o a.ecgz", "is the input"),
    ("decode r.csv -o ./r.csv", "is the input"),
    ("decode r -o r.hea", "is the input"),
    ("decode r.dat --format int16x2 --rate 360 -o r.hea", "is the input"),
    ("decode sim -o b.npy", "sim:?seconds=60"),
    ("decode a.ecgz -o b.xlsx", ".csv"),
    ("decode a.ecgz -o b.npy --start 60", "past the recording's 60 s"),
    ("decode a.ecgz -o b.npy --start 5 --end 5", "before the end"),
    ("decode a.ecgz -o b.npy --start -1", "0 or more"),
    ("decode a.ecgz -o b.npy --rate 100", "drop --rate"),
    ("model sim", "sim:?seconds=60"),
    ("model r --prd 0", "positive"),
    ("model r --plot b.gif", ".png"),
    ("model r --segment 1000000", "shorter --segment"),
    ("monitor r --annotations r.dat", "is the input"),
    ("monitor r --annotations b --report ./b", "give each a name"),
    ("monitor r r.csv", "a single file"),
    ("monitor r --slow 200", "below the fast"),
    ("monitor r --name bed1", "is for a publisher"),
    ("monitor ipc://nowhere --lead 0", "is for a file"),
    ("demo --speed fast", "or max"),
    ("demo --seconds 0", "from 1"),
    ("demo --http 127.0.0.1:port", ":PORT"),
    ("view .", "name a recording"),
]
OF_THE_WORLD = [
    ("info absent", "no file or WFDB record absent"),
    ("info junk.ecgz", "streamcoder encode"),
    ("info " + "x" * 300, "too long"),
    ("encode empty -o out", "holds no recordings"),
    ("encode r -o nowhere/b.ecgz", "create it first"),
    ("encode r -o r.csv/out", "cannot write"),
    ("decode a.ecgz -o pipe.csv", "device or a pipe"),
    ("model r --plot nowhere/b.png", "create it first"),
    ("monitor r --report empty", "is a folder"),
    ("monitor ipc://nowhere --timeout 0.1", "ipc://nowhere"),
    ("serve absent.toml", "cannot read"),
]


@pytest.mark.parametrize(
    ("line", "cure", "status"), [(*case, 2) for case in OF_THE_CALLER] + [(*case, 1) for case in OF_THE_WORLD]
)
def test_one_message_and_nothing_else(cli, archive, line, cure, status):
    decode("sim:?seconds=5", "r.hea")
    decode("r", "r.csv")
    np.save("r.npy", np.arange(900))
    Path("junk.ecgz").write_text("junk")
    Path("link.ecgz").symlink_to(archive)
    Path("empty").mkdir()
    os.mkfifo("pipe.csv")
    before = files_in()
    out, err = cli(line, status=status)
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("streamcoder: error: ")
    assert cure in err
    assert files_in() == before


def test_an_empty_argument_does_not_mean_this_folder(cli):
    assert "empty" in cli("encode sim:?seconds=1 -o", "", status=2).err


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "in use" in cli(f"demo --http {address}", status=1).err


def test_an_absent_scheduler_is_named(spawn):
    child = spawn("encode r.csv -o out --scheduler nonsense://127.0.0.1")
    assert "dask scheduler" in child.communicate()[1]
    assert child.returncode == 1


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("model a.ecgz --plot b.png", "matplotlib", "plot"),
        ("encode a.ecgz -o b --scheduler x", "distributed", "dask"),
    ],
)
def test_a_missing_extra_names_the_command_that_adds_it(cli, archive, monkeypatch, line, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    err = cli(line, status=2).err
    assert "pip install" in err
    assert f"[{extra}]" in err

"""Python's errors name arguments, and the command line's name flags."""

import ast
import re
from pathlib import Path

import pytest

import streamcoder
from streamcoder.cli import run
from streamcoder.spelling import spelled

PACKAGE = Path(streamcoder.__file__).parent
# These are shown by commands alone, or name a command with its flag.
OF_COMMANDS = {"--against", "--report"}


def test_one_mistake_in_both_spellings(tmp_path, capsys):
    path = tmp_path / "ecg.csv"
    path.write_text("ecg\n" + "1\n2\n" * 400)
    with pytest.raises(streamcoder.UsageError, match=r"add rate=HZ\n.*`open_source`"):
        streamcoder.read(path)
    assert run(["info", str(path)]) == 2
    assert "add --rate HZ" in capsys.readouterr().err
    assert len(streamcoder.read(streamcoder.open_source(path, rate=360))) == 800


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("add --lead 0", "add leads=[0]"),
        ("--decimal . for the second", 'decimal="." for the second'),
        ("use --prdn, --prd or --max-error 0", "use `prdn`, `prd` or max_error=0"),
        ("add --force to replace it", "add force=True to replace it"),
        ("--timeout inf would", "timeout=math.inf would"),
        ("cannot read a--rate or --force.csv", "cannot read a--rate or --force.csv"),
    ],
)
def test_values_and_the_names_of_files(flags, arguments):
    assert spelled(flags) == arguments


def test_every_flag_in_a_message_has_an_argument():
    left = set()
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] == "cli":
            continue
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                left.update(re.findall(r"--[a-z][a-z-]+", spelled(node.value)))
    assert left == OF_COMMANDS

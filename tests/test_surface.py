"""Nothing public may disappear. surface.txt has a line for each promise: add lines, and never remove one."""

import argparse
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import numpy as np

import streamcoder
from streamcoder.cli import run
from streamcoder.cli.arguments import make_parser
from streamcoder.daemon import tables
from streamcoder.formats.recording import Options
from tests.cli.helpers import publishing, until

PROMISES = Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()

DAEMON = """
publish = {bind = "tcp://127.0.0.1:*"}
http = {address = "127.0.0.1:0", token = "secret"}
stream = [{name = "bed", source = "sim", speed = 20}]
"""
QUERY = "stream=bed&lead=0&start=0&end=9&at=0"


def broken(kind, present):
    promised = {line.removeprefix(f"{kind} ") for line in PROMISES if line.startswith(f"{kind} ")}
    assert promised
    return sorted(promised - set(present))


def arguments_of(name, function):
    """Each argument, and again with its position and its default, since callers rely on those too."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            place = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"at {position}"
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield from (f"{name}({parameter.name}{value}) {place}" for value in {"", default})


def python_surface():
    for name in streamcoder.__all__:
        yield name
        value = getattr(streamcoder, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is {base.__name__}" for base in value.__mro__[1:])
        elif callable(value):
            yield from arguments_of(name, value)
        for attribute in {*dir(value), *inspect.get_annotations(value)} if inspect.isclass(value) else ():
            yield f"{name}.{attribute}"
            if inspect.isfunction(method := getattr(value, attribute, None)):
                yield from arguments_of(f"{name}.{attribute}", method)
    yield from (f"Dictionary.columns.{field}" for field in streamcoder.build_dictionary().columns[0]._fields)


def command_surface():
    [commands] = [
        action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction)
    ]
    for name, parser in commands.choices.items():
        yield name
        for action in parser._actions:
            yield from (f"{name} {flag}" for flag in action.option_strings)
            yield from (f"{name} {action.option_strings[0]} {choice}" for choice in action.choices or ())


def keys_of(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_of(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys_of(path, inner)


def json_surface(folder, capsys):
    def printed(*words):
        assert run([*words, "--json"]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    counts, archive = streamcoder.read("sim:?seconds=25").counts + 1024.0, str(folder / "a.ecgz")
    counts[100:200] = np.nan
    streamcoder.encode(streamcoder.ArraySource(counts, 360, gain=200), archive)
    yield from keys_of("model", printed("model", archive))
    yield from keys_of("info", printed("info", archive))
    for finding in printed("monitor", archive):
        yield from keys_of(f"monitor {finding['type']}", finding)
    assert run(["monitor", archive, "--report", str(folder / "a.json")]) == 0
    capsys.readouterr()
    yield from keys_of("summary", json.loads((folder / "a.json").read_text()))
    with publishing(archive) as endpoint:
        until(lambda: "rate" in printed("info", endpoint)[0]["streams"][0])
        yield from keys_of("info", printed("info", endpoint))
        list(streamcoder.subscribe(endpoint))


def http_surface(folder):
    def get(route):
        try:
            reply = urlopen(Request(url + route, headers={"Authorization": "Bearer secret"}))
        except HTTPError as refusal:  # such as /health while a stream is starting
            reply = refusal
        with reply:
            return reply.status, reply.read()

    (folder / "a.toml").write_text(DAEMON)
    command = [sys.executable, "-m", "streamcoder", "serve", folder / "a.toml"]
    root = Path(streamcoder.__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            url = next(filter(None, (re.search(r"http://[\d.:]+", line) for line in daemon.stderr)))[0]
            until(lambda: get(f"/api/atoms?{QUERY}")[0] == 200)
            until(lambda: b"kind" in get("/api/events")[1])
            for route in (line.split()[1] for line in PROMISES if re.fullmatch(r"http [/\w]+", line)):
                status, body = get(f"{route}?{QUERY}")
                if status in (200, 503):
                    yield route
                    yield from keys_of(route, json.loads(body)) if body.startswith(b"{") else ()
        finally:
            daemon.kill()


def test_python_names_arguments_and_attributes():
    assert broken("python", python_surface()) == []


def test_commands_and_flags():
    assert broken("command", command_surface()) == []


def test_configuration_keys():
    keys = {
        name.removesuffix("Table").lower(): set(table.__struct_fields__)
        for name, table in vars(tables).items()
        if hasattr(table, "__struct_fields__")
    }
    for name, kind in {"source": Options, "settings": streamcoder.Settings}.items():
        keys[name] = keys["stream"] & set(inspect.get_annotations(kind))
    assert broken("config", (f"{name}.{key}" for name in keys for key in keys[name])) == []


def test_json_keys(tmp_path, capsys):
    assert broken("json", json_surface(tmp_path, capsys)) == []


def test_http_routes_and_their_keys(tmp_path):
    assert broken("http", http_surface(tmp_path)) == []

"""The manual's examples run, and its links lead somewhere. tests/api/test_manual.py has python.md's."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import streamcoder
from streamcoder.cli import run
from streamcoder.cli.arguments import parse
from tests.processes import Child, free_port

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    lines = "".join(examples(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("streamcoder ")]


def figures(line):
    return [float(number) for number in re.findall(r"\d+\.?\d*", line.replace(",", ""))]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_every_command_is_well_formed(page):
    assert [parse(words).command for words in commands(page)] == [words[0] for words in commands(page)]


@pytest.mark.parametrize("page", ["README.md", "docs/fidelity.md"])
def test_the_commands_on_files_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in commands(page):
        assert words[0] in ("serve", "publish", "view") or run(words) == 0, words
    assert list(tmp_path.glob("*.csv"))


def test_the_walk_from_a_folder_to_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("recordings").mkdir()
    assert [run(words) for words in commands("docs/tables.md")] == [0] * 6
    names = {}
    exec(examples("docs/tables.md", "python")[0], names)
    around = names["around"]
    assert len(around.groupby(["recording", "sample"])) > 0.95 * len(names["beats"]) > 150
    assert around.offset.abs().median() < 20 and Path("atoms.png").stat().st_size


def test_the_readmes_first_result_is_what_a_user_gets(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for path in data.glob("mitdb/230.*"):
        shutil.copy(path, ".")
    shown = re.findall(r"\$ streamcoder ([^|\n]*).*\n(.*)", *examples("README.md", "console"))
    assert len(shown) == 2
    for command, expected in shown:
        assert run(command.split()) == 0
        assert figures(capsys.readouterr().out.splitlines()[-1]) == pytest.approx(figures(expected), rel=0.01)


def test_the_readme_streams_from_a_gateway_through_a_hub_to_a_program(tmp_path, monkeypatch, capsys):
    ports = {port: str(free_port()) for port in ("5556", "5557", "8080")}  # a fixed one may be anybody's

    def local(text):
        return re.sub("|".join(ports), lambda port: ports[port[0]], text)

    def subscribe(endpoint, real=streamcoder.subscribe):  # the stream would never end
        return real(endpoint, since=0, until=2)

    monkeypatch.setattr(streamcoder, "subscribe", subscribe)
    (tmp_path / "hub.toml").write_text(local(*examples("README.md", "toml")))
    serve, publish, *_ = commands("README.md")
    with Child(*serve, cwd=tmp_path) as hub, Child(*map(local, publish), cwd=tmp_path):
        hub.until(lambda: list(tmp_path.glob("journal/bed1/*.ecgz")))
        exec(local(*examples("README.md", "python")), {})
    assert re.findall(r"^(\d+) \(500, 2\)", capsys.readouterr().out, re.MULTILINE) == ["0", "500"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`.*?`", "", PAGES[page], flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = ((ROOT / page).parent / name).resolve() if name else ROOT / page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_option_is_described():
    surface = (ROOT / "tests/surface.txt").read_text("utf-8")
    options = set(re.findall(r"^command \w+ (--[\w-]+)$", surface, re.MULTILINE))
    assert "--max-error" in options
    assert options - set(re.findall(r"--[\w-]+", "".join(PAGES.values()))) == set()


def test_the_architecture_names_only_files_that_exist():
    names = re.findall(r"`((?!tests/)\w+/[\w/]+\.(?:py|js))`", PAGES["docs/architecture.md"])
    assert len(names) > 30
    assert [name for name in names if not (ROOT / "streamcoder" / name).exists()] == []

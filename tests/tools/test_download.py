import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from tools.download import download, wanted


def test_a_second_run_fetches_only_what_failed(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    mirror, folder = tmp_path / "mirror", tmp_path / "data"
    for remote in wanted().values():
        (mirror / remote).parent.mkdir(parents=True, exist_ok=True)
        (mirror / remote).write_text(remote)
    challenges = {
        "challenge-2015/1.0.0/training": {"ALARMS": "a103l,Asystole,0\n", "a103l.hea": "", "a103l.mat": ""},
        "challenge-2017/1.0.0": {"REFERENCE-v3.csv": "A00001,N\r\n"},
        "challenge-2017/1.0.0/training/A00": {"A00001.hea": "", "A00001.mat": ""},
    }
    for there, files in challenges.items():
        (mirror / there).mkdir(parents=True)
        for name, text in files.items():
            (mirror / there / name).write_text(text)
    late = mirror / "mitdb/1.0.0/231.dat"
    late.unlink()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=mirror)) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            assert download(folder, f"http://127.0.0.1:{server.server_port}") == 1
            assert "231.dat: HTTP Error 404" in capsys.readouterr().err
            late.write_text("late")
            assert download(folder, f"http://127.0.0.1:{server.server_port}") == 0
            assert capsys.readouterr().out == f"{folder / 'mitdb/231.dat'}\n"
            assert download(folder, f"http://127.0.0.1:{server.server_port}", challenges=True) == 0
        finally:
            server.shutdown()
    assert (folder / "af2017/labels.csv").read_text() == "record,label\nA00001,N\n"
    assert (folder / "af2017/A00001.mat").exists() and (folder / "alarms/a103l.hea").exists()
    assert (folder / "other/s0010_re.xyz").read_text() == "ptbdb/1.0.0/patient001/s0010_re.xyz"


def test_the_list_names_the_recordings_that_the_figures_use(data):
    assert {name for name in wanted() if not (data / name).exists()} == set()
    assert {f"mitdb/{path.name}" for path in data.glob("mitdb/*")} <= set(wanted())

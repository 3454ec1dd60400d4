import contextlib
import json
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from streamcoder.archive import Archive
from tests.processes import PATIENCE, Child, free_endpoint, free_port

MONITORED = {"enabled": True}
TOKEN = "of-the-ward"


class Ward:
    """A configuration in `folder`, on ports of its own. Keywords are tables, added to the defaults."""

    def __init__(self, folder, *streams, **tables):
        self.endpoint, self._http = free_endpoint(), f"127.0.0.1:{free_port()}"
        self.journal, self.path = folder / "journal", folder / "ward.toml"
        self.configure(*streams, **tables)

    def configure(self, *streams, feeds=(), **tables):
        """A table or a key that is None is left out."""
        defaults = {
            "publish": {"bind": self.endpoint},
            "http": {"address": self._http, "token": TOKEN},
            "journal": {"folder": "journal"},
            "monitor": {"enabled": False},
            "defaults": {},
        } | {name: {} for name in ("alerts", "gateways") if name in tables}
        sections = [
            (f"[{name}]", keys | own)
            for name, keys in defaults.items()
            if (own := tables.get(name, {})) is not None
        ]
        lines = []
        sections += [("[[stream]]", stream) for stream in streams] + [("[[feed]]", feed) for feed in feeds]
        for title, keys in sections:
            lines += [
                title,
                *(f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None),
            ]
        self.path.write_text("\n".join(lines))

    @property
    def url(self):
        return f"http://{self._http}"

    def events(self, **query):
        status, body = self.get(f"/api/events?{urllib.parse.urlencode(query)}")
        return json.loads(body)["events"] if status == 200 else []

    def stays(self, stream="bed"):
        status, body = self.get(f"/api/stays?{urllib.parse.urlencode({'stream': stream})}")
        return json.loads(body)["stays"] if status == 200 else []

    def post(self, route, **fields):
        """The answer, if it is 200."""
        status, body = self.get(f"/api/{route}", json.dumps(fields).encode())
        assert status == 200, body
        return json.loads(body)

    def reload(self, *streams, **tables):
        self.configure(*streams, **tables)
        return self.post("reload")

    def health(self):
        return json.loads(self.get("/health")[1] or "{}")

    def serve(self, **options):
        return Child("serve", self.path, **options)

    def get(self, path, posted=None, **headers):
        """The status and body, or 0 and nothing if nobody listens."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            request = urllib.request.Request(
                self.url + path,
                posted,
                {"Content-Type": "application/json", "Authorization": f"Bearer {TOKEN}"} | headers,
            )
            reply = direct.open(request, timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            reply = error
        except urllib.error.URLError:
            return 0, ""
        with reply:
            return reply.status, reply.read().decode()

    def metric(self, name, **labels):
        """The sum of a metric's samples that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"streamcoder_{name}" and labels.items() <= sample.labels.items()
        )


@contextlib.contextmanager
def receiver(port, answer=lambda event: 200, retry_after=lambda: "soon"):
    """The requests that it gets, each with its `event` and the `status` that it was given."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.event = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.status = answer(self.event)
            self.time = time.monotonic()
            requests.append(self)
            with contextlib.suppress(OSError):
                self.send_response(self.status)
                self.send_header("Location", "/elsewhere")
                self.send_header("Retry-After", retry_after())
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield requests
        finally:
            server.shutdown()


def joined(blocks):
    return np.concatenate([block.counts for block in blocks])


def is_finished(path):
    with Archive(path) as archive:
        return archive.finished


def helped_after(streams):
    """A program for `Ward.serve` in which helper processes monitor all but so many streams."""
    lines = [
        "from streamcoder.cli import main",
        "from streamcoder.daemon import teams",
        f"teams.STREAMS_WITHOUT_HELPERS = {streams}",
        "main()",
    ]
    return "-c", "\n".join(lines)


def journalled(ward, name):
    """Every message in a stream's journal, file by file."""
    messages = []
    for path in sorted((ward.journal / name).glob("*.ecgz")):
        with Archive(path) as archive:
            messages += archive.messages(warn=False)
    return messages

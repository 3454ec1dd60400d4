"""Measure the page in headless Chromium: frame times with many live streams, and `view` of a whole day."""

import argparse
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright

from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Observation, Watcher
from streamcoder.record import Board
from streamcoder.views.web import routes
from streamcoder.views.web.server import WebServer
from tools.benchmarks.review import measure_review

SEGMENT = 500
RATE = 360
HISTORY_SECONDS = 300
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
FRAME_TIMES = """(seconds) => new Promise((resolve) => {
    const times = [];
    const note = (time) => (times.push(time), time - times[0] < 1000 * seconds ? ask() : resolve(times));
    const ask = () => requestAnimationFrame(note);
    ask();
})"""


def monitored(seconds: float, leads: int) -> list[Observation]:
    """Worked out beforehand, so that the monitor's cost stays out of the measurement."""
    with open_source(f"sim:?seed=3&leads={leads}&seconds={seconds}") as source:
        whole = Block(source.signal, 0, np.concatenate([block.counts for block in source]))
    watcher = Watcher("", Thresholds())
    return [observation for block in whole.pieces(SEGMENT) for observation in watcher.take(block)]


def feed(
    board: Board, streams: dict[str, Iterator[Observation]], pause: float, stop: threading.Event
) -> None:
    due = time.monotonic()
    for name in cycle(streams):
        due += pause
        if stop.wait(due - time.monotonic()):
            return
        board.follow(next(streams[name])._replace(stream=name))


def report(view: str, page: Page, seconds: float) -> None:
    page.wait_for_timeout(2000)
    devtools = page.context.new_cdp_session(page)
    devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
    cpu = time.process_time()
    frames = np.diff(page.evaluate(FRAME_TIMES, seconds))
    load = (time.process_time() - cpu) / seconds
    metrics = {
        metric["name"]: metric["value"] for metric in devtools.send("Performance.getMetrics")["metrics"]
    }
    print(
        f"{view}: {1000 / frames.mean():.1f} frames/s; frame time median {np.median(frames):.1f} ms, "
        f"99% {np.percentile(frames, 99):.1f} ms, worst {frames.max():.1f} ms; "
        f"of a core, the page's thread {metrics['TaskDuration'] / seconds:.1%} and the server {load:.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=32)
    parser.add_argument("--leads", type=int, default=12)
    parser.add_argument("--seconds", type=float, default=10, help="of measuring, for each view")
    parser.add_argument("--screenshot", help="a PNG file for the tiles")
    parser.add_argument("--only", choices=["live", "review"])
    parser.add_argument("--archive", type=Path, help="the day's; it is made from mitdb unless it exists")
    options = parser.parse_args()
    chromium = shutil.which("chromium") or parser.error("chromium is not on PATH")
    with sync_playwright() as driver, tempfile.TemporaryDirectory() as folder:
        browser = driver.chromium.launch(executable_path=chromium, args=FLAGS)
        if options.only != "live":
            measure_review(browser, options.archive or Path(folder, "day.ecgz"))
        if options.only != "review":
            measure_live(browser, options)


def measure_live(browser: Browser, options: argparse.Namespace) -> None:
    updates = monitored(HISTORY_SECONDS + 2 * options.seconds + 120, options.leads)
    streams = {f"bed {number + 1}": iter(updates) for number in range(options.streams)}
    board, stop, rounds = Board(), threading.Event(), HISTORY_SECONDS * RATE // SEGMENT
    cpu = time.process_time()
    for name in list(streams) * rounds:
        board.follow(next(streams[name])._replace(stream=name))
    print(f"Board.follow: {1e6 * (time.process_time() - cpu) / rounds / len(streams):.0f} µs")

    pause = SEGMENT / RATE / len(streams)
    threading.Thread(target=feed, args=(board, streams, pause, stop), daemon=True).start()
    with WebServer(":0", routes.Page(board)) as server:
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(f"{server.url}#")
        report(f"{len(streams)} tiles", page, options.seconds)
        if options.screenshot:
            page.screenshot(path=options.screenshot)
        page.locator(".tile").first.click()
        report(f"{options.leads} leads of one stream", page, options.seconds)
    stop.set()


if __name__ == "__main__":
    main()

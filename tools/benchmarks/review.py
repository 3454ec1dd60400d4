"""The part of the page's benchmark that looks through 24 hours of two leads with `streamcoder view`."""

import re
import subprocess
import sys
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, Page

from streamcoder import ArraySource, encode
from tools.recordings import load, records

DAY = 86400
RATE = 360
COMMAND = [sys.executable, "-m", "streamcoder"]

# Milliseconds from an action until chart and timeline have their answers and a frame has shown them.
SETTLING = """async ([action, value]) => {
    const frame = () => new Promise(requestAnimationFrame);
    const began = performance.now();
    const node = document.getElementById(action);
    const enter = new KeyboardEvent("keydown", { key: "Enter" });
    if (action === "go-to") Object.assign(node, { value }).dispatchEvent(enter);
    else node.click();
    do await frame(); while (document.querySelector("[aria-busy=true]"));
    await frame();
    return performance.now() - began;
}"""


def make_day(path: Path) -> None:
    day = islice(cycle(records()), 48)
    counts = np.concatenate([load(record).counts - 1024 for record in day])[: DAY * RATE]
    encode(ArraySource(counts.astype(np.int16), RATE, gain=200), path)


def actions(page: Page, when: str, rounds: int) -> None:
    random = np.random.default_rng(rounds)
    times: dict[str, list[float]] = {"jump": [], "zoom": [], "next event": []}
    for _ in range(rounds):
        for second in random.integers(DAY, size=5):
            times["jump"].append(page.evaluate(SETTLING, ["go-to", f"+{second}"]))
            times["next event"].append(page.evaluate(SETTLING, ["previous", ""]))
        for button in ["zoom-in"] * 16 + ["zoom-out"] * 16:
            times["zoom"].append(page.evaluate(SETTLING, [button, ""]))
    for name, own in times.items():
        print(f"{name} {when}: median {np.median(own):.0f} ms, worst {max(own):.0f} ms of {len(own)}")


def measure_review(browser: Browser, archive: Path) -> None:
    if not archive.exists():
        make_day(archive)
    for _ in range(2):  # the first may compile
        began = time.monotonic()
        subprocess.run(
            [*COMMAND, "decode", archive, "--end", "10", "-o", "-"], stdout=subprocess.DEVNULL, check=True
        )
        peer = time.monotonic() - began
    page, began = browser.new_page(viewport={"width": 1920, "height": 1080}), time.monotonic()
    with psutil.Popen(
        [*COMMAND, "view", archive, "--http", ":0"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            [url] = re.findall(r"http://\S+", server.stderr.readline())
            page.goto(url, wait_until="commit")
            page.wait_for_function("() => document.querySelector('#chart[aria-busy=false]')")
            first = time.monotonic() - began
            print(f"first strip: {first:.2f} s after the command, {first / peer:.2f} times a decode of 10 s")
            page.wait_for_function("() => document.getElementById('progress').value > 0.2", timeout=0)
            actions(page, "during the analysis", 3)
            page.locator("#report").wait_for(timeout=0)
            print(f"analysis: {time.monotonic() - began:.0f} s")
            actions(page, "after it", 3)
            began = time.monotonic()
            page.locator("#report").click()
            height = page.evaluate("document.body.scrollHeight")
            print(f"report: {time.monotonic() - began:.2f} s, {height} pixels long")
            [peak] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())
            print(f"the server's memory: {int(peak) * 1024 / 1e6:.0f} MB at most")
        finally:
            server.kill()
    page.close()

"""Looking through a recording and a journal, in a real Chromium."""

import re
import signal
import socket
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamcoder import Annotation, Settings, decode, encode, open_source, read
from streamcoder.block import Block
from streamcoder.monitor import Event
from streamcoder.monitor.watcher import Observation
from streamcoder.signal import Lead, Signal
from tests.api.test_channels import sleep_study
from tests.daemon.helpers import MONITORED, TOKEN, Ward
from tests.views.web.browser import MARKUP, expect, ink
from tests.views.web.recordings import Given, settled, viewed


@pytest.fixture(scope="module")
def night():
    """Ten minutes over midnight, with a burst of noise in each, and a button pressed."""
    block = read("sim:?seconds=600")
    notes = (Annotation(100 * 360, label="button", text=MARKUP),)
    signal = replace(block.signal, start_time=datetime(2026, 3, 1, 23, 55))
    with viewed(Given(replace(block, signal=signal, annotations=notes), MARKUP)) as server:
        yield server


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def go_to(page, text):
    page.get_by_label("Go to time").fill(text)
    page.keyboard.press("Enter")


def drag(page, start, end):
    box = page.locator("#chart").bounding_box()
    page.mouse.move(box["x"] + start[0], box["y"] + start[1])
    page.mouse.down()
    page.mouse.move(box["x"] + end[0], box["y"] + end[1], steps=3)
    page.mouse.up()


def test_a_place_is_found_by_its_time_and_has_an_address(page, night):
    page.goto(night.url)
    expect(page.locator("#position")).to_have_text("At 2026-03-01 23:55:00")
    for text, shown in [
        ("0:02", "03-02 00:02:00"),
        ("2026-03-01 23:59:30", "03-01 23:59:30"),
        ("+0:01:05", "03-01 23:56:05"),
        ("23.57", "03-01 23:57:00"),
        ("+23.55", "03-01 23:55:23"),
        ("200", "03-01 23:58:20"),
    ]:
        go_to(page, text)
        expect(page.locator("#position")).to_have_text(f"At 2026-{shown}")
    expect(page).to_have_url(re.compile("&at=200$"))
    page.reload()
    expect(page.locator("#position")).to_have_text("At 2026-03-01 23:58:20")
    page.goto(f"{night.url}#at=2026-03-02T00:01")
    expect(page.locator("#position")).to_have_text("At 2026-03-02 00:01:00")
    go_to(page, "2026-03-02 0:03")
    page.go_back()
    expect(page.locator("#position")).to_have_text("At 2026-03-02 00:01:00")
    go_to(page, "noon")
    expect(page.locator("#notice")).to_contain_text("That is no time")
    go_to(page, "12:00")
    expect(page.locator("#notice")).to_have_text("There is only 2026-03-01 23:55:00 to 2026-03-02 00:05:00.")


def test_next_and_previous_go_by_kind_and_markup_stays_text(page, night):
    page.goto(night.url)
    expect(page.locator("#name")).to_have_text(MARKUP)
    settled(page)
    go_to(page, "23:56")
    for button, minute in [("Next", 56), ("Next", 57), ("Previous", 56)]:
        page.get_by_role("button", name=button).click()
        expect(page.locator("#position")).to_contain_text(f"Noise at 2026-03-01 23:{minute}:1")
        expect(page.locator(".event[aria-current]")).to_contain_text(f"23:{minute}:1")
    page.get_by_label("Kind").select_option("note")
    page.get_by_label("Kind").press("N")
    expect(page.locator("#notes")).to_have_text(f"23:56:40.0 button {MARKUP}")
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#notice")).to_have_text("Annotation: none after this.")
    page.get_by_label("Kind").select_option("V")
    page.get_by_role("button", name="Next").click()
    ink(page, "#chart", "alert")
    assert page.locator("main img").count() == 0
    page.get_by_role("link", name="Report").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    page.locator("figcaption", has_text="Noise").get_by_role("link").last.click()
    expect(page.locator("#position")).to_contain_text("Noise at 2026-03")


def test_the_overview_zooms_from_the_whole_down_to_one_beat(page, night):
    page.goto(f"{night.url}#at=300")
    timeline = page.locator("#timeline")
    expect(timeline).to_have_attribute("data-seconds", "600")
    timeline.click(position={"x": timeline.bounding_box()["width"] / 4, "y": 30})
    expect(page.locator("#position")).to_contain_text("23:57:2")
    page.mouse.wheel(0, -100)
    expect(timeline).to_have_attribute("data-seconds", "300")
    for _ in range(7):
        page.keyboard.press("+")
    expect(timeline).to_have_attribute("data-seconds", "20")
    expect(page.get_by_label("Paper speed")).to_have_value("200")  # under a second across
    expect(page.locator("#position")).to_contain_text("23:57:2")
    for _ in range(9):
        page.keyboard.press("-")
    expect(timeline).to_have_attribute("data-seconds", "600")
    expect(page.get_by_label("Paper speed")).to_have_value("25")


def test_calipers_measure_a_known_pulse_at_any_scale(page):
    counts = np.zeros((2000, 1), np.int32)
    counts[400:800] = 300  # 1.5 mV for 800 ms
    with viewed(Given(Block(Signal(500, (Lead("I", 200),)), 0, counts))) as server:
        page.goto(server.url)
        page.get_by_role("button", name="Calipers").click()
        for speed, gain in [(25, 10), (50, 20)]:
            page.get_by_label("Paper speed").select_option(str(speed))
            page.get_by_label("Gain").select_option(str(gain))
            page.locator("#chart").press("Home")
            box = ink(page, "#chart", "trace", until=lambda box, gain=gain: abs(box["height"] - 6 * gain) < 4)
            left, right = (round(seconds * speed * 4) for seconds in (0.8, 1.6))
            assert (box["topLeft"], box["topRight"]) == pytest.approx(
                (left, right), abs=2
            )  # where it is drawn
            if speed == 25:
                drag(page, (left, box["top"] + 60), (right, box["top"]))
            expect(page.locator("#measurement")).to_have_text("800 ms (75 bpm) · 1.50 mV")
            size = page.locator("#calipers").bounding_box()
            assert (size["width"], size["height"]) == pytest.approx((right - left, 6 * gain), abs=0.5)
        top = size["y"] - page.locator("#chart").bounding_box()["y"]
        drag(page, (right, top), (left + 24, top + 80))
        expect(page.locator("#measurement")).to_have_text("120 ms · 0.50 mV")


def test_back_returns_from_each_step_and_arrows_scroll_after_a_kind_is_chosen(page, night):
    page.goto(f"{night.url}#at=23.55")
    expect(page.locator("#position")).to_have_text("At 2026-03-01 23:55:23")
    for minute in (56, 57):
        page.get_by_role("button", name="Next").click()
        expect(page.locator("#position")).to_contain_text(f"Noise at 2026-03-01 23:{minute}:1")
    page.go_back()
    expect(page.locator("#position")).to_contain_text("Noise at 2026-03-01 23:56:1")
    page.go_back()
    expect(page.locator("#position")).to_have_text("At 2026-03-01 23:55:23")
    page.get_by_label("Kind").select_option("V")
    page.get_by_label("Kind").press("ArrowRight")
    expect(page.locator("#position")).to_have_text("At 2026-03-01 23:55:24")
    expect(page.get_by_label("Kind")).to_have_value("V")


def test_a_link_to_an_unknown_stream_says_so(page, night):
    page.goto(f"{night.url}#stream=other&at=5")
    expect(page.locator("#absence")).to_be_visible()
    expect(page.locator("#absence")).to_contain_text("There is no stream “other”")


@pytest.mark.parametrize("name", ["a.edf", "a.ecgz"])
def test_notes_of_one_time_stand_apart_and_one_beyond_the_end_is_reached(page, name):
    notes = [(2, "dizzy"), (2, "sat down"), (45, "removed")]
    annotations = tuple(Annotation(360 * second, text=text) for second, text in notes)
    decode(Given(replace(read("sim:?seconds=30"), annotations=annotations)), "a.edf")
    encode("a.edf", "a.ecgz")
    with viewed(open_source(name)) as server:
        page.goto(server.url)
        assert ink(page, "#chart", "accent")["height"] > 22  # two lines
        page.get_by_label("Kind").select_option("note")
        for text in ("dizzy", "0:29.9 removed (15 s after the end)"):
            page.get_by_role("button", name="Next").click()
            expect(page.locator("#notes")).to_contain_text(text)
            expect(page.locator("#kind")).to_have_attribute("aria-busy", "false")
        ink(page, "#chart", "accent", until=lambda box: box["width"] > 100)


def test_the_worst_error_is_brought_into_view_and_measured_in_its_own_scale(page):
    block = read("sim:?leads=12&seconds=20")
    counts = block.counts.copy()
    counts[3600:3780, 11] += round(0.075 * block.signal.leads[11].counts_per_mv)
    with viewed(Given(replace(block, counts=counts)), Given(block)) as server:
        page.goto(server.url)
        page.locator("#comparison a").first.click()
        expect(page.locator("#chart .lead").last).to_be_in_viewport()
        expect(page.locator(".error-scale").last).to_be_in_viewport()
        settled(page)
        zero = page.locator("#chart").bounding_box()["height"] - 20 - 30
        peak = zero - 27 * 0.075 / 0.125
        page.keyboard.press("c")
        drag(page, (300, zero), (340, peak))
        expect(page.locator("#measurement")).to_contain_text(re.compile(r"7[3-7](\.\d)? µV"))


def test_the_strip_shows_before_the_analysis_and_gets_its_beats_later(page):
    encode("sim:?seconds=30", "a.ecgz")
    with viewed(open_source("a.ecgz"), analysed=False) as server:
        page.goto(f"{server.url}#at=10")
        ink(page, "#chart", "trace")
        expect(page.get_by_role("progressbar")).to_be_visible()
        expect(page.locator("#rate")).to_have_text("–")
        server.viewing.analyse()
        expect(page.locator("#rate")).to_have_text(re.compile(r"\d\d"))
        expect(page.locator(".event")).to_contain_text(["Noise on II"])
        expect(page.get_by_role("progressbar")).to_be_hidden()


def test_an_open_event_reaches_no_further_than_the_analysis():
    with viewed(Given(read("sim:?seconds=30")), analysed=False) as server:
        study = server.viewing.record
        study.add(Observation("rec", study.signal, 3600, findings=[Event("rec", "vf", 360, None, 720)]))
        assert ([event.end for event in study.events(0, 9000)], study.events(7200, 9000)) == ([3600], [])


def test_the_original_is_drawn_beneath_with_the_true_error(page):
    decode("sim:?seconds=30", "a.hea")
    encode("a.hea", "a.ecgz", Settings(rms=40, max_error=200))
    error = np.abs(read("a.ecgz").samples - read("a.hea").samples)
    with viewed(open_source("a.ecgz", leads=["V1", "II"]), open_source("a.hea")) as server:
        page.goto(server.url)
        worst = f"Bound: 40 µV RMS, 200 µV peak. Worst error: {1000 * error.max():.0f} µV peak"
        expect(page.locator("#comparison")).to_contain_text(worst)
        page.locator("#comparison a").first.click()
        expect(page.locator("#position")).to_contain_text(f"0:{error.max(axis=1).argmax() // 360:02}")
        assert ink(page, "#chart", "original")["width"] > 500 < ink(page, "#chart", "caution")["width"]
        expect(page.locator("#comparison b")).to_have_count(0)
    with viewed(open_source("a.ecgz"), open_source("sim:?seconds=30&seed=9")) as server:
        page.goto(server.url)
        expect(page.locator("#comparison b")).to_contain_text("beyond the bound")
    with viewed(open_source("a.hea"), open_source("sim:?seconds=15&seed=9")) as server:
        page.goto(server.url)
        expect(page.locator("#comparison b")).to_contain_text(["hardly alike", "The original lacks 50%"])


def test_tiles_sort_by_urgency_and_a_failure_shows_its_reason(page, server, state, play):
    for name in "abcd":
        play(name, 0, 3)
    state.set_failure(state.get("c"), f"there is no file {MARKUP}")
    state.observe("b", None, [Event("b", "af", 0, None, 0)], None)
    page.goto(server.url)
    expect(page.locator(".tile h2")).to_have_text(["c", "b", "a", "d"])
    expect(page.locator(".tile").first).to_contain_text(f"FailedIthere is no file {MARKUP}")
    expect(page.locator("#summary")).to_contain_text("to look at")
    state.observe("d", None, [Event("d", "vf", 0, None, 0)], None)
    play("d", 3, 4)
    expect(page.locator(".tile h2").first).to_have_text("d")


def test_the_daemons_page_scrolls_back_past_restarts(page, tmp_path):
    bed = {"name": "bed", "source": "bed.hea", "speed": "max"}
    decode("sim:?seconds=100", tmp_path / "bed.hea")
    ward = Ward(tmp_path, bed, monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.says("has ended")
        first = ward.events()[0]
        daemon.stop(signal.SIGKILL)
    clock = datetime.fromisoformat(first["time"]).astimezone().strftime("%Y-%m-%d %H:%M:%S")
    # As it was; with another bound, and so a new timeline; and with its source gone.
    for change, is_there in [({}, True), ({"rms": 5}, True), ({}, False)]:
        for path in tmp_path.glob("bed.*"):
            path.unlink()
        if is_there:
            decode("sim:?seconds=9", tmp_path / "bed.hea")
        ward.configure(bed | change, monitor=MONITORED)
        with ward.serve() as daemon:
            daemon.says("has ended|trying again")
            page.goto(f"{ward.url}/health?token={TOKEN}")
            page.goto(f"{ward.url}/#")
            page.locator(".event", has_text=clock[11:]).last.click()
            expect(page.locator("#position")).to_have_text(f"Noise at {clock}")
            ink(page, "#chart", "trace", until=lambda box: box["width"] > 600)
            ink(page, "#chart", "warn")
            page.keyboard.press("Enter")
            expect(page.locator("#atoms-about")).to_contain_text("500 samples in")
            page.get_by_label("Kind").select_option("gap")
            page.get_by_role("button", name="Next").click()
            expect(page.locator(".event[aria-current]")).to_contain_text("the daemon was not running")
            failure = "" if is_there else "there is no file"
            expect(page.locator("#failure")).to_contain_text(failure)


def test_a_live_view_follows_on_through_a_reload_and_shows_a_device_that_has_gone(page, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as device:
        source = f"tcp://127.0.0.1:{device.getsockname()[1]}"
        wired = {"name": "wired", "source": source, "rate": 250, "format": "int16"}
        ward = Ward(tmp_path, {"name": "bed", "source": "sim"}, wired, monitor=MONITORED)
        with ward.serve() as daemon:
            with device, device.accept()[0] as link:
                link.sendall(bytes(4000))
                daemon.until(lambda: ward.metric("samples_total", stream="wired"))
            page.goto(f"{ward.url}/?token={TOKEN}#stream=bed")
            ink(page, "#chart", "trace")
            ward.configure({"name": "bed", "source": "sim", "rms": 5}, wired, monitor=MONITORED)
            daemon.send(signal.SIGHUP)
            daemon.says("begin anew")
            shown = page.locator("#position").inner_text()
            page.wait_for_timeout(2500)
            expect(page.locator("#position")).not_to_have_text(shown)
            expect(page.locator("#pause")).to_have_text("Pause")
            page.keyboard.press("Escape")
            expect(page.locator(".tile").first).to_contain_text(re.compile("wiredFailed.*refused"))
            assert ward.health()["streams"]["wired"] == "failed"


@pytest.mark.parametrize("name", ["night.edf", "night.ecgz"])
def test_other_channels_lie_below_the_ecg_and_go_with_it(page, name):
    encode(sleep_study("night.edf"), "night.ecgz")
    with viewed(open_source(name)) as server:
        page.goto(server.url)
        expect(page.locator(".channel b")).to_have_text(["C3-M2", "Flow", "O1-M2", "SpO2", "NIBP"])
        for time, minute in [("0:02:20", 2), ("0:09:20", 9)]:
            go_to(page, time)
            pressure = read(open_source(name, leads=["NIBP"])).samples[minute, 0]
            expect(page.locator(".channel .note").last).to_have_text(f"{pressure:.3g} mmHg".replace("-", "−"))
        expect(page.locator(".channel .note").first).to_contain_text(re.compile(r"\d to \S+ µV"))
        chart, trace = (
            page.locator("#chart").bounding_box(),
            page.locator(".channel path").first.bounding_box(),
        )
        assert trace["y"] > chart["y"] + chart["height"] and abs(trace["width"] - chart["width"]) < 20

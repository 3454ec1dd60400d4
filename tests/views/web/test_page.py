"""The page in a real Chromium."""

import time
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.monitor import Beat, Event, Monitor
from streamcoder.monitor.sparsity import explain
from streamcoder.monitor.watcher import Observation
from streamcoder.signal import Lead, Signal
from streamcoder.views.web.server import WebServer
from tests.views.web.browser import MARKUP, expect, ink
from tests.views.web.streams import Streams

PAUSE = Event("bed", "pause", 3600, None, 5040, evidence={"seconds": 4.2})


def test_a_tile_follows_its_stream_from_waiting_to_ended(page, server, state, play):
    page.goto(server.url)
    expect(page.get_by_text("No streams yet")).to_be_visible()
    expect(page.get_by_text("not a medical device")).to_have_count(1)
    state.begin("bed")
    expect(page.locator(".tile .pill")).to_have_text("Waiting")
    play("bed", 0, 20)
    assert ink(page, ".tile", "trace", until=lambda box: box["width"] > 500)["height"] > 50
    state.end("bed")
    expect(page.locator(".tile .pill")).to_have_text("Ended")


def test_the_chart_is_to_scale_and_marks_beats_and_gaps(page, server, state, play):
    signal = Signal(360, (Lead("I", 200),))
    play("bed", 0, 3, signal=signal)
    state.observe("bed", Block.missing(signal, 1080, 360, "link lost"), [Beat("bed", 540, True)], None)
    page.goto(server.url)
    trace = ink(page, "#chart", "trace", until=lambda box: box["width"] > 290)
    millimetre = 4
    assert (trace["width"], trace["height"]) == pytest.approx((3 * 25 * millimetre, 10 * millimetre), abs=3)
    assert ink(page, "#chart", "warn", until=lambda box: box["width"] > 90)["width"] <= 25 * millimetre
    assert ink(page, "#chart", "alert")["width"] < 12


def test_an_event_appears_and_opens_its_strip_long_after(page, server, state, play):
    play("bed", 0, 14)
    state.begin("other")
    page.goto(server.url)
    expect(page.get_by_text("Nothing so far")).to_be_visible()
    state.observe("bed", None, [PAUSE], None)
    expect(page.locator(".event")).to_have_text("Pause · bedongoing0:10 · 4.2 s")
    state.observe("bed", None, [replace(PAUSE, end=5400)], None)
    play("bed", 14, 700)
    expect(page.locator(".event")).to_contain_text("0:10 for 5 s")
    page.locator(".event").click()
    expect(page.locator("#position")).to_have_text("Pause at 0:10")
    ink(page, "#chart", "trace", until=lambda box: box["width"] > 600)
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#position")).to_contain_text("11:")


def test_the_most_specific_and_urgent_event_is_shown_and_beats_by_their_label(page, server, state, play):
    play("bed", 0, 5)
    findings = [Event("bed", kind, 720, None, 1080) for kind in ("af", "shape", "vf")]
    state.observe("bed", None, [Beat("bed", 540, False, "S"), *findings], None)
    page.goto(server.url)
    expect(page.locator(".pill:visible:not(#link)")).to_have_text("Ventricular fibrillation")
    expect(page.locator(".event")).to_have_count(2)
    expect(page.locator(".event", has_text="Shape")).to_have_count(0)
    state.observe("bed", None, [replace(event, end=1080) for event in findings], None)
    expect(page.locator(".pill:visible:not(#link)")).to_have_text("Live")
    ink(page, "#chart", "caution")


def test_noise_on_many_leads_is_one_entry_until_the_last_lead_is_clean(page, server, state, play):
    play("bed", 0, 5)
    first, second = (Event("bed", "noise", 360, None, 720, "same name", index=lead) for lead in range(2))
    state.observe("bed", None, [first, second, replace(first, end=720)], None)
    page.goto(server.url)
    expect(page.locator(".event")).to_have_text("Noise on same name, same name · bedongoing0:01")
    state.observe("bed", None, [replace(second, end=1440)], None)
    expect(page.locator(".event")).to_contain_text("0:01 for 3 s")


def test_silence_is_shown_as_stale(page, server, state, play, monkeypatch):
    moment = time.monotonic()
    clock = type("Clock", (), {"monotonic": lambda: moment})
    play("bed", 0, 5)
    page.goto(server.url)
    expect(page.locator("#rate")).to_have_text("60")
    with monkeypatch.context() as patch:
        moment -= 120
        patch.setattr("streamcoder.record.board.time", clock)
        play("bed", 5, 6)
    expect(page.locator("#state")).to_have_text("Stale · 2 min")
    expect(page.locator("#rate")).to_have_text("–")
    play("bed", 6, 7)
    expect(page.locator("#state")).to_have_text("Live")
    state.observe("bed", None, [Event("bed", "stale", 2520, None, 2519)], 60.0)
    expect(page.locator("#state")).to_contain_text("Stale")


def test_a_lost_link_a_silent_device_and_a_backlog_each_have_their_words(page, server, state, play, pulses):
    play("bed", 0, 5)
    state.set_link(state.get("bed"), "the link to the gateway is lost")
    page.goto(server.url)
    expect(page.locator("#state")).to_contain_text("Link lost")

    state.set_link(state.get("bed"), None)
    state.observe("bed", None, [Event("bed", "stale", 1800, None, 1799)], 60.0)
    expect(page.locator("#state")).to_contain_text("Device silent")

    [block] = pulses(5, 6)
    findings = [Event("bed", "stale", 1800, 1800, 1799), Event("bed", "vf", 1800, None, 2000)]
    state.follow(Observation("bed", block.signal, block.end, block, findings, 60.0, behind=7800))
    expect(page.locator("#state")).to_have_text("Catching up · 2 h behind")
    expect(page.locator("#rate")).to_have_text("–")


def test_the_page_reconnects_with_its_token_to_a_restarted_server(page, state, play, pulses):
    play("bed", 0, 5)
    with WebServer(":0", state.page, token="secret") as server:
        page.goto(server.url)
        expect(page.locator("#about")).to_contain_text("2 leads")
        assert "secret" not in page.url
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(page.locator("#state")).to_contain_text("Stale")
    restarted = Streams()
    restarted.observe("bed", *pulses(0, 1, Signal(250, (Lead("raw"),))), [], None)
    with restarted, WebServer(urlsplit(server.url).netloc, restarted.page, token="secret"):
        expect(page.locator("#chart .lead")).to_contain_text(["raw · autoscaled"])
        expect(page.get_by_role("alert")).to_be_hidden()


def test_names_stay_text_and_fit_a_phone(page, server, state, play):
    name = f"{MARKUP} &#%+/" * 4
    play(name, 0, 10, signal=Signal(360, (Lead(MARKUP, 200),)))
    state.observe(name, None, [Event(name, "noise", 0, None, 0, MARKUP, {"cause": MARKUP}, 0)], None)
    state.begin("other")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(server.url)
    page.get_by_role("heading", name=name).click()
    expect(page.locator("#name")).to_have_text(name)
    expect(page.locator("#chart .lead")).to_have_text(MARKUP)
    expect(page.locator(".event .detail")).to_contain_text(MARKUP)
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_keyboard_scrolls_back_and_shows_atoms(page, server, state):
    with open_source("sim:?seed=3&leads=2&seconds=14") as source:
        monitor = Monitor(source.signal, "bed")
        for block in source:
            state.observe("bed", block, monitor.feed(block), monitor.heart_rate)
    page.goto(server.url)
    ink(page, "#chart", "trace")
    page.keyboard.press("Home")
    expect(page.locator("#position")).to_have_text("Paused at 0:06")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#position")).to_have_text("Paused at 0:07")
    page.keyboard.press("Enter")
    expect(page.locator("#atoms-about")).to_contain_text("II at 0:04 · 500 samples in")
    assert page.locator("#atom-list li").count() > 5
    page.keyboard.press("ArrowDown")
    expect(page.locator("#atoms-about")).to_contain_text("V1 at 0:04")
    page.keyboard.press("Escape")
    expect(page.locator("#atoms")).to_be_hidden()
    page.keyboard.press("Escape")
    expect(page.locator(".tile")).to_be_focused()


def test_the_mouse_drags_and_picks_among_many_leads(page, server, play, pulses):
    explain(*pulses(0, 1), 0)  # compiling the pursuit may take longer than the page waits
    play("bed", 0, 30, signal=Signal(360, tuple(Lead(f"E{number}", 200) for number in range(18))))
    page.goto(server.url)
    page.get_by_label("Leads", exact=True).select_option(label="Leads 17–18")
    expect(page.locator("#chart .lead")).to_have_text(["E16", "E17"])
    page.get_by_label("Time shown").press("Home")
    expect(page.locator("#position")).to_have_text("Paused at 0:06")
    page.locator("#chart").drag_to(
        page.locator("#chart"), source_position={"x": 400, "y": 100}, target_position={"x": 100, "y": 100}
    )
    expect(page.locator("#position")).to_have_text("Paused at 0:09")
    ink(page, "#chart", "trace", until=lambda box: box["width"] > 600)
    page.locator("#chart").click(position={"x": 50, "y": 220})
    expect(page.locator("#atoms-about")).to_contain_text("E17 at 0:02")


def test_paper_drawn_piecemeal_shows_the_right_seconds_both_ways(page, server):
    page.goto(server.url)
    pictures = page.evaluate(
        """async () => {
            const { Paper } = await import("/static/paper.js");
            let known = 8;
            const draw = ({ context, from, to, x }) => {
                for (let second = Math.floor(from); second < Math.min(to, known); second++) {
                    context.fillRect(x(second), 0, 100, 1 + Math.abs(second));
                }
            };
            const frame = document.createElement("div");
            const paper = new Paper(frame, { draw, rescale: () => false });
            const pictures = [];
            Object.assign(paper, { width: 300, height: 20, visible: true });
            for (const [right, reach] of [[6, 8], [7.5, 9], [10, 12], [9, 12], [4, 12], [11.5, 15]]) {
                if (reach > known) paper.refresh(known);
                known = reach;
                paper.show(right, 100);
                const shift = new DOMMatrix(frame.firstChild.style.transform).e;
                const { data } = frame.firstChild.getContext("2d").getImageData(-shift, 0, 300, 20);
                const height = (x) => data.filter((value, at) => value && at % 1200 === 4 * x + 3).length;
                pictures.push([5, 125, 295].map(height));
            }
            return pictures;
        }"""
    )
    assert pictures == [[4, 5, 6], [5, 6, 8], [8, 9, 10], [7, 8, 9], [2, 3, 4], [9, 10, 12]]


@pytest.mark.parametrize("speed", [1, 5])
def test_the_playhead_moves_evenly_though_segments_come_in_steps(page, server, speed):
    page.goto(server.url)
    paces = page.evaluate(
        """async (speed) => {
            const { Playhead } = await import("/static/playhead.js");
            const [playhead, length, times] = [new Playhead(), 500 / 360, []];
            for (let frame = 0; frame < 3600; frame++) {
                performance.now = () => frame * 1000 / 60;
                const segments = Math.floor(frame / 60 * speed / length);
                const [end, late] = [segments * length, 0.02 * (segments % 3)];
                if (frame % 5 === 0) playhead.arrive(end, end / speed + late, length);
                times.push(playhead.read());
            }
            return times.map((time, frame) => (time - times[frame - 1]) * 60 / speed).slice(600);
        }""",
        speed,
    )
    assert 0.85 < min(paces) <= max(paces) < 1.15

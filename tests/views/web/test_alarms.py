"""A ward's page on a laptop and a phone: alarms, stays, and what each view says of the past."""

import re
import signal
import socket
import time
from datetime import UTC, datetime

import pytest

from streamcoder import decode, encode
from streamcoder.monitor import Beat, Event
from streamcoder.signal import Lead, Signal
from tests.daemon.helpers import MONITORED, TOKEN, Ward
from tests.views.web.browser import MARKUP, expect, ink

BED_A, BED_B = (f"Intensive care north, room 12, bed {letter}" for letter in "AB")

# It measures what is connected to the loudspeaker, and counts the times that this has become loud.
LISTENER = """
window.tones = 0;
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (target) {
    if (target instanceof AudioDestinationNode) {
        window.ear ??= new AnalyserNode(target.context, { fftSize: 4096 });
        connect.call(this, ear);
    }
    return connect.call(this, target);
};
let wasLoud = false;
setInterval(() => {
    const samples = new Float32Array(4096);
    window.ear?.getFloatTimeDomainData(samples);
    const isLoud = Math.max(...samples) > 0.1;
    tones += isLoud && !wasLoud;
    wasLoud = isLoud;
}, 20);
"""
IS_WHOLLY_SEEN = """(node) => {
    const { left, top, right, bottom } = node.getBoundingClientRect();
    const isOnTop = node.contains(document.elementFromPoint((left + right) / 2, (top + bottom) / 2));
    const isCut = node.scrollWidth > node.clientWidth + 1 && node.clientWidth > 0;
    return left >= 0 && top >= 0 && right <= innerWidth && bottom <= innerHeight && isOnTop && !isCut;
}"""


@pytest.fixture(params=[(1280, 800), (375, 667)], ids=["laptop", "phone"])
def screen(page, request):
    page.set_viewport_size(dict(zip(["width", "height"], request.param, strict=True)))
    return page


def fibrillation(stream, start=360, end=None):
    return Event(stream, "vf", start, end, start + 100)


def is_seen(locator):
    expect(locator).to_be_visible()
    return locator.evaluate(IS_WHOLLY_SEEN)


def open_ward(page, ward, place=""):
    page.goto(f"{ward.url}/?token={TOKEN}#{place}")


def comes_true(page, script):
    deadline = time.monotonic() + 20
    while not page.evaluate(script):
        assert time.monotonic() < deadline, script
        page.wait_for_timeout(50)


def test_an_alarm_is_seen_from_anywhere_until_someone_acknowledges_it(screen, server, state, play):
    for name in [BED_A, BED_B, *(f"other {number}" for number in range(30))]:
        play(name, 0, 5)
    other_page = screen.context.new_page()
    other_page.goto(server.url)
    screen.goto(server.url)
    screen.locator(".tile", has_text=BED_A).click()
    expect(screen.locator("#name")).to_have_text(BED_A)
    expect(screen.locator("#banner")).to_be_hidden()

    state.observe(BED_B, None, [fibrillation(BED_B), Event(BED_B, "af", 0, None, 9)], None)
    alarm = screen.locator(".alarm")
    expect(alarm).to_have_text(f"Ventricular fibrillation {BED_B} ongoingAcknowledge")
    expect(screen).to_have_title(f"⚠ Ventricular fibrillation · {BED_B}")
    for view in ("bed", "tiles"):
        if view == "tiles":
            screen.get_by_role("link", name="All streams").click()
        for top in (0, 10**5):
            screen.evaluate(f"scrollTo(0, {top})")
            assert is_seen(alarm.locator(".name")) and is_seen(alarm.get_by_role("button"))
    assert screen.evaluate("scrollY") > 0

    state.observe(BED_B, None, [fibrillation(BED_B, end=1500)], None)
    expect(alarm).to_contain_text("ended")
    alarm.get_by_role("link").click()
    expect(screen.locator("#position")).to_contain_text("Ventricular fibrillation at")
    expect(other_page.locator(".alarm")).to_be_visible()
    alarm.get_by_role("button").click()
    for page in (screen, other_page):
        expect(page.locator("#banner")).to_be_hidden()
        expect(page).to_have_title(re.compile("streamcoder$"))

    state.observe(BED_B, None, [fibrillation(BED_B, 1600)], None)
    expect(alarm).to_be_visible()


def test_the_sound_is_on_from_the_first_touch_and_lasts_until_the_acknowledgement(
    screen, server, state, play
):
    screen.add_init_script(LISTENER)
    for name in "ab":
        play(name, 0, 5)
    state.observe("b", None, [fibrillation("b"), fibrillation("b", end=900)], None)
    screen.goto(server.url)
    expect(screen.locator("#silent")).to_contain_text("Alarms are silent until you click or tap")
    expect(screen.locator("#silent")).to_be_in_viewport(ratio=1)
    screen.wait_for_timeout(700)
    assert screen.evaluate("tones") == 0

    screen.locator("footer.note").click()
    expect(screen.locator("#silent")).to_be_hidden()
    comes_true(screen, "tones > 5")  # which is more than one alarm has
    screen.get_by_role("button", name="Acknowledge").click()
    screen.wait_for_timeout(1500)
    heard = screen.evaluate("tones")
    screen.get_by_role("button", name="Sound on").click()
    expect(screen.locator("#silent")).to_have_text("Alarms are silent: the sound is off.")
    state.observe("a", None, [fibrillation("a")], None)
    expect(screen.locator(".alarm")).to_be_visible()
    screen.wait_for_timeout(700)
    assert screen.evaluate("tones") == heard


def test_a_kind_and_a_notice_are_not_carried_to_another_bed(screen, server, state, play):
    for name in "ab":
        play(name, 0, 20)
    state.observe("a", None, [Event("a", "noise", 360, 720, 400)], None)
    state.observe("b", None, [fibrillation("b")], None)
    screen.goto(f"{server.url}#stream=a")
    ink(screen, "#chart", "trace")
    screen.get_by_label("Kind").select_option("pause")
    screen.get_by_role("button", name="Previous").click()
    expect(screen.locator("#notice")).to_have_text("Pause: none before this.")
    expect(screen.locator("#no-events")).to_have_text("None of this kind, but 1 of others.")
    screen.locator(".alarm a").click()
    expect(screen.locator("#event-list")).to_contain_text("Ventricular fibrillation")
    expect(screen.locator("#notice")).to_be_hidden()


def test_names_are_whole_also_in_an_alarm_and_a_tile_shows_lead_ii(screen, server, state, play):
    leads = tuple(Lead(name, 200) for name in ("i", "ii", "iii"))
    for name in [BED_A, BED_B, *map(str, range(20))]:
        play(name, 0, 5, signal=Signal(360, leads))
    state.observe(BED_A, None, [fibrillation(BED_A)], None)
    screen.goto(server.url)
    tile = screen.locator(".tile").first
    expect(tile.locator(".pill")).to_have_text("Ventricular fibrillation")
    expect(tile.locator(".lead")).to_have_text("ii")
    assert is_seen(tile.get_by_text(BED_A))
    tile.click()
    assert is_seen(screen.locator("#name"))
    assert screen.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_past_strip_is_headed_by_its_own_state_and_rate(screen, server, state, pulses):
    for block in pulses(0, 60):
        findings = [Beat("bed", block.start + offset, False) for offset in (0, 180)]
        if block.start == 3600:
            findings += [fibrillation("bed", 3600), fibrillation("bed", 3600, 7200)]
        state.observe("bed", block, findings, 62.0)
    screen.goto(server.url)
    expect(screen.locator("#rate")).to_have_text("62")
    screen.locator(".event").click()
    expect(screen.locator("#state")).to_have_text("Past · Ventricular fibrillation")
    expect(screen.locator("#rate")).to_have_text("–")
    screen.locator("#go-to").fill("+0:00:40")
    screen.keyboard.press("Enter")
    expect(screen.locator("#state")).to_have_text("Past")
    expect(screen.locator("#rate")).to_have_text("120")
    expect(screen.locator("#present")).to_contain_text("Now: Stale")


def test_a_bed_that_has_gone_says_so_and_a_revoked_token_leaves_no_trace(screen, server, state, play):
    for name in ("a", "b", MARKUP):
        play(name, 0, 5)
    screen.goto(server.url)
    screen.locator(".tile", has_text=MARKUP).click()
    state.remove([MARKUP])
    expect(screen.locator("#absence")).to_have_text(
        f"There is no stream “{MARKUP}”. It may have been removed."
    )
    screen.locator(".tile").first.click()
    ink(screen, "#chart", "trace")

    server.admit_only("another")
    field = screen.get_by_label("Token")
    assert is_seen(field) and screen.locator("canvas").count() == 0
    assert screen.locator("meta[name=viewport]").count() == 1
    assert screen.evaluate("parseFloat(getComputedStyle(document.body).fontSize)") > 16
    field.fill("another")
    field.press("Enter")
    ink(screen, "#chart", "trace")


def test_a_change_of_patients(screen, tmp_path, data):
    decode(data / "cudb/cu01", tmp_path / "vf.hea", 190, 246)
    other = {"name": "other", "source": "sim"}
    ward = Ward(tmp_path, {"name": "bed", "source": "vf.hea", "speed": "max"}, other, monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.says("has ended")
        [first] = ward.stays()
        ward.reload({"name": "bed", "source": "sim"}, other, monitor=MONITORED)
        daemon.stop(signal.SIGKILL)

    with ward.serve() as daemon:
        daemon.says("publishing")
        open_ward(screen, ward, "stream=bed")
        expect(screen.locator(".alarm")).to_contain_text(re.compile("fibrillation bed.*of an earlier stay"))
        expect(screen.locator("#state")).to_have_text("Live")
        expect(screen.locator("#event-list")).not_to_contain_text("fibrillation")

        screen.get_by_role("button", name="Stays", exact=True).click()
        screen.get_by_label("Subject").click()  # which waits for the panel, as typing does not
        screen.get_by_label("Subject").press_sequentially(f"{MARKUP} n p")
        screen.get_by_role("button", name="Admit").click()
        expect(screen.locator("#subject")).to_have_text(f"{MARKUP} n p")
        ink(screen, "#chart", "trace")
        screen.get_by_role("button", name="Discharge").click()
        assert len(ward.stays()) == 3
        screen.get_by_role("button", name="Really discharge?").click()
        expect(screen.locator("#stay-list b")).to_have_text(
            ["No subject", f"{MARKUP} n p", *["No subject"] * 2]
        )

        screen.locator(".alarm a").click()
        expect(screen.locator("#state")).to_have_text("Earlier stay")
        expect(screen.locator("#position")).to_contain_text("Ventricular fibrillation at")
        ink(screen, "#chart", "trace")
        with screen.context.expect_page() as report:
            screen.locator("#report").click()
        expect(report.value.locator("body")).to_contain_text("Ventricular fibrillation")
        screen.get_by_role("button", name="Acknowledge").click()
        expect(screen.locator("#banner")).to_be_hidden()
        daemon.stop(signal.SIGKILL)

    with ward.serve() as daemon:
        [event] = daemon.until(lambda: [one for one in ward.events(stay=first["id"]) if one["kind"] == "vf"])
        assert ward.post("acknowledge", id=event["id"])["acknowledged"] == event["acknowledged"]
        expect(screen.locator("#trouble")).to_be_hidden()
        expect(screen.locator("#banner")).to_be_hidden()
        row = screen.locator("#stay-list li", has_text=first["id"])
        row.get_by_role("button", name="Delete").click()
        row.get_by_role("button", name="Delete for good?").click()
        expect(screen.locator("#stay-list li")).to_have_count(3)
        expect(screen.locator("#state")).to_have_text("Live")


def test_an_outage_is_listed_with_each_of_its_causes_and_its_stale(screen, tmp_path):
    def plug_in(server):
        with server.accept()[0] as link:
            before = ward.metric("samples_total")
            link.sendall(bytes(1000))
            daemon.until(lambda: ward.metric("samples_total") > before)

    with socket.create_server(("127.0.0.1", 0)) as device:
        port = device.getsockname()[1]
        table = {"name": "bed", "source": f"tcp://127.0.0.1:{port}", "rate": 250, "format": "int16"}
        ward = Ward(tmp_path, table, monitor=MONITORED | {"stale": 2})
        with ward.serve() as daemon:
            plug_in(device)
            daemon.stop(signal.SIGKILL)
    with ward.serve() as daemon:
        daemon.until(lambda: any("cause" in one["evidence"] for one in ward.events()))
        with socket.create_server(("127.0.0.1", port)) as device:
            plug_in(device)
        daemon.until(lambda: sum(one["kind"] == "gap" for one in ward.events()) == 2)
        causes = [one["evidence"]["cause"] for one in ward.events() if one["kind"] == "gap"]
        assert causes == ["the daemon was not running", "the source failed"]
        open_ward(screen, ward, "stream=bed")
        for words in [*causes, re.compile("Stale.*refused")]:
            expect(screen.locator(".event", has_text=words)).to_have_count(1)


def test_a_replays_events_are_as_old_as_their_raising_also_after_a_restart(screen, tmp_path):
    encode("sim:?seconds=100", tmp_path / "old.ecgz", start_time=datetime(2020, 3, 1, tzinfo=UTC))
    old = {"name": "old", "source": "old.ecgz", "speed": "max"}
    ward = Ward(tmp_path, {"name": "new", "source": "sim:?seconds=100", "speed": "max"}, monitor=MONITORED)
    for more in ([], [old]):
        if more:
            ward.configure(
                {"name": "new", "source": "sim:?seconds=100", "speed": 0.01}, old, monitor=MONITORED
            )
        with ward.serve() as daemon:
            daemon.says("has ended")
            assert daemon.stop() == 0
    slowly = {"speed": 0.01}
    ward.configure({"name": "new", "source": "sim:?seconds=100"} | slowly, old | slowly, monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.says("publishing")
        open_ward(screen, ward)
        noises = screen.locator(".event", has_text="Noise")
        expect(noises.last).to_contain_text("new")
        expect(noises.first).to_contain_text(re.compile("old(just now|1 min ago)"))
        noises.first.click()
        expect(screen.locator("#name")).to_have_text("old")
        expect(noises.last).to_contain_text(re.compile("just now|1 min ago"))


def test_a_new_alarm_is_seen_although_the_list_was_scrolled_and_one_cut_off_has_not_ended(
    screen, server, state, play
):
    names = [f"bed {number}" for number in range(12)]
    for name in names:
        play(name, 0, 5)
    for name in names[1:]:
        state.observe(name, None, [fibrillation(name)], None)
        state.observe(name, None, [fibrillation(name, end=1500)], None, last=True)
    screen.goto(server.url)
    expect(screen.locator(".alarm").first).to_contain_text("still on when monitoring stopped")
    expect(screen.locator("#more-alarms")).to_contain_text("11 in alarm")
    screen.locator(".alarm").last.scroll_into_view_if_needed()

    state.observe(names[0], None, [fibrillation(names[0])], None)
    assert is_seen(screen.locator(".alarm.ongoing .name"))


def test_a_new_stay_without_samples_has_no_overview_of_the_last(page, tmp_path):
    ward = Ward(tmp_path, {"name": "bed", "source": "sim:?seconds=60", "speed": "max"}, monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.says("has ended")
        open_ward(page, ward, "stream=bed")
        is_blank = """() => {
            const canvas = document.querySelector("#timeline canvas");
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return !data.some(Boolean);
        }"""
        expect(page.locator("#timeline-range")).to_contain_text(" to ")
        assert not page.evaluate(is_blank)
        ward.post("admit", stream="bed", subject="Carol")
        expect(page.locator("#subject")).to_have_text("Carol")
        expect(page.locator("#timeline-range")).to_have_text("")
        comes_true(page, is_blank)

"""The 12-lead layout on any screen and on paper, in a real Chromium."""

import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from streamcoder import decode, open_source, read
from tests.views.helpers import report_of
from tests.views.web.browser import expect, ink
from tests.views.web.recordings import Given, settled, viewed

ORDER = "I aVR V1 V4 II aVL V2 V5 III aVF V3 V6 II"

# How many of the columns' pixels of trace lie within a lead's label.
CROSSINGS = """async () => {
    const { colour } = await import("/static/theme.js");
    const ink = colour("trace").match(/\\d+/g);
    let count = 0;
    for (const label of document.querySelectorAll("#chart .lead")) {
        const box = label.getBoundingClientRect();
        const column = [...document.querySelectorAll(".column")].findLast((one) => {
            return one.getBoundingClientRect().left <= box.left;
        });
        const canvas = column.querySelector("canvas");
        const { left, top } = canvas.getBoundingClientRect();
        const context = canvas.getContext("2d");
        const { data } = context.getImageData(box.left - left, box.top - top, box.width, box.height);
        for (let at = 0; at < data.length; at += 4) {
            const isInk = ink.every((value, channel) => Math.abs(data[at + channel] - value) < 20);
            count += isInk && data[at + 3] > 100;
        }
    }
    return count;
}"""


def names_in(page):
    expect(page.locator("#chart .lead")).to_have_count(13)
    boxes = [(label.bounding_box(), label.inner_text()) for label in page.locator("#chart .lead").all()]
    return " ".join(name for _, name in sorted(boxes, key=lambda one: (one[0]["y"], one[0]["x"])))


def marked(seconds=10):
    """Twelve flat leads, with 1 mV for 0.4 s before the end of each quarter."""
    block = read(f"sim:?leads=12&seconds={seconds}")
    counts = np.zeros_like(block.counts)
    for quarter in np.split(counts, 4):
        quarter[-180:-36] = block.signal.leads[0].counts_per_mv
    return replace(block, counts=counts)


def check_columns(page, seconds, mm):
    """Each has its quarter of the record, at so many pixels to a millimetre."""
    for number in range(1, 5):
        column = f".column:nth-child({number})"
        pulse = (seconds / 4 - 0.5) * 25 * mm
        box = ink(page, column, "trace", until=lambda box: abs(box["topLeft"] - pulse) < 4)  # noqa: B023
        assert page.locator(column).bounding_box()["width"] == approx(seconds / 4 * 25 * mm, abs=1.5)
        assert box["height"] > 50 * mm


@pytest.mark.parametrize(
    ("width", "seconds"), [(360, 10), (768, 10), (1366, 10), (1700, 10), (2560, 10), (1920, 6)]
)
def test_four_columns_share_the_record_at_any_width(page, width, seconds):
    page.set_viewport_size({"width": width, "height": 1000})
    with viewed(Given(marked(seconds))) as server:
        page.goto(server.url)
        assert names_in(page) == ORDER
        check_columns(page, seconds, page.locator("#chart").bounding_box()["width"] / 250)
        assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.parametrize("width", [360, 2560])
def test_it_is_laid_out_for_paper_at_true_scale(page, width):
    page.set_viewport_size({"width": width, "height": 1000})
    with viewed(Given(marked())) as server:
        page.goto(server.url)
        settled(page)
        # What the browser would print is what the page holds when its handlers have returned.
        sizes = page.evaluate("""() => {
            dispatchEvent(new Event("beforeprint"));
            return [...document.querySelectorAll(".column")].map((column) => column.offsetWidth);
        }""")
        assert sizes == [250] * 4
        page.emulate_media(media="print")
        millimetre = page.locator(".column").first.bounding_box()["width"] / 62.5
        assert millimetre == approx(96 / 25.4, rel=0.002)


def test_twelve_leads_fit_a_laptop_and_can_be_stacked(page):
    page.set_viewport_size({"width": 1366, "height": 630})
    with viewed(open_source("sim:?leads=12&seconds=10")) as server:
        page.goto(server.url)
        assert names_in(page) == ORDER
        chart = page.locator("#chart").bounding_box()
        assert chart["y"] + chart["height"] <= 630 and chart["width"] >= 10 * 25 * 4
        page.get_by_label("Layout").select_option("stacked")
        expect(page.locator("#chart .lead")).to_have_count(12)


@pytest.mark.parametrize("name", ["ludb/2.hea", "ludb/5.hea", "hospital/muse.xml"])
def test_no_label_lies_on_a_beat(page, data, name):
    page.set_viewport_size({"width": 1366, "height": 700})
    with viewed(open_source(data / name)) as server:
        page.goto(server.url)
        settled(page)
        ink(page, ".column:last-child", "trace")
        assert page.evaluate(CROSSINGS) == 0


def test_eight_leads_of_an_edf_get_the_other_four(page, tmp_path):
    block = read("sim:?leads=12&seconds=10")
    stored = [index for index, name in enumerate(block.signal.names) if re.fullmatch(r"I|II|V\d", name)]
    leads = tuple(replace(lead, name=f"ECG {lead.name}") for lead in block.signal.leads)
    signal = replace(block.signal, leads=tuple(leads[index] for index in stored))
    decode(Given(replace(block, signal=signal, counts=block.counts[:, stored])), tmp_path / "a.edf")
    with viewed(open_source(tmp_path / "a.edf")) as server:
        page.goto(server.url)
        names = names_in(page).replace(" (derived)", "*")
        assert names == "I aVR* V1 V4 II aVL* V2 V5 III* aVF* V3 V6 II"
        assert ink(page, ".column:nth-child(2)", "trace")["width"] > 100
        page.get_by_label("Layout").select_option("stacked")
        expect(page.locator("#chart .lead")).to_have_count(8)


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_a_report_with_twelve_leads_is_not_shrunk_to_fit(page, paper):
    page.set_content(report_of(read("sim:?leads=12&seconds=10")))
    expect(page.get_by_role("heading", name="Twelve leads")).to_be_visible()
    first_page = re.search(rb"stream\n(.*?)\nendstream", page.pdf(format=paper), re.DOTALL)[1]
    # Its first two transformations scale CSS pixels, of which an inch has 96, to points, of which it has 72.
    outer, inner = re.findall(rb"([\d.]+) 0 0 [-\d. ]+ cm", zlib.decompress(first_page))[:2]
    assert float(outer) * float(inner) == approx(72 / 96, rel=0.001)

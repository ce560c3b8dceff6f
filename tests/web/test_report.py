"""The catalogue's report in a real browser."""

import pytest
from playwright.sync_api import expect

from larzeh.cataloguing.association.network import Calibration, SensorSite
from larzeh.cataloguing.reference import ListedEvent, compare
from larzeh.cataloguing.report import Tally, write_report
from larzeh.times import NS
from tests.web.conftest import ORIGIN_NS, opened

pytestmark = pytest.mark.slow


def test_the_report_lists_a_sequence_and_zooms_to_it_on_a_phone(browser, tmp_path):
    tally, path = Tally([]), tmp_path / "report.html"
    tally.entries = [
        ListedEvent(f"e{n}", ORIGIN_NS + 60 * NS * n, 35 + n / 1e5, 52, 8, n / 300) for n in range(1001)
    ]
    sites = [SensorSite("XX.WEST", 35, 51, 0), SensorSite("XX.EAST", 35.5, 53, 0)]
    sites.append(SensorSite("XX.CLOSE", 35.5, 53.01, 0))
    write_report(path, tally, sites, Calibration(), compare(tally.entries, tally.entries[:3]), [])
    with opened(browser, path.as_uri(), viewport={"width": 390, "height": 700}) as page:
        expect(page.locator("body")).to_contain_text("The largest 1,000 of 1,001")
        expect(page.locator("details:has-text('Found: 3') tbody tr")).to_have_count(3)
        expect(page.locator(".site text:visible")).to_have_text(["WEST", "EAST"])
        page.click("summary:has-text('New')")
        assert page.locator("details:has-text('New') .scroll").evaluate(
            "(t) => t.scrollWidth == t.clientWidth"
        )
        for _ in range(6):
            page.get_by_label("Zoom in").click()
        # The sequence is 0.01 degrees long, or 1.11 km, which the scale must bear out.
        expect(page.locator(".scale")).to_have_text("0.5 km")
        first, last = (
            dot.get_attribute("cy") for dot in (page.locator("[data-map] circle").nth(n) for n in (0, -1))
        )
        bar = page.locator(".scale path").evaluate("(bar) => bar.getBBox().width")
        assert abs(float(first) - float(last)) / bar * 0.5 == pytest.approx(1.11, abs=0.02)

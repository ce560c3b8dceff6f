"""The built manual and the catalogue's report in a real browser."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from playwright.sync_api import expect

from larzeh.cataloguing.association.network import Calibration, SensorSite
from larzeh.cataloguing.reference import ListedEvent, compare
from larzeh.cataloguing.report import Tally, write_report
from larzeh.times import NS
from tests.web.conftest import ORIGIN_NS, opened

pytestmark = pytest.mark.slow

DESKTOP = {"width": 1280, "height": 720}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    config = load_config(str(Path(__file__).parents[2] / "mkdocs.yml"), site_dir=str(folder))
    # Reading the docstrings for the API's page takes longer than all the rest.
    plugin = config.plugins.pop("mkdocstrings")
    for methods in config.plugins.events.values():
        methods[:] = [method for method in methods if getattr(method, "__self__", None) is not plugin]
    build(config)
    return folder


@pytest.fixture(params=["served", "from disk"])
def address(request, site):
    if request.param == "from disk":
        yield f"{site.as_uri()}/"
        return
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_the_search_finds_a_flag_and_short_names(browser, address):
    with opened(browser, address, "index.html", viewport=DESKTOP) as page:
        for words, link in (
            ("--workers", "guides/catalogue.html?h=workers"),
            ("F1", "guides/benchmarking.html?h=f1#scoring"),
            ("ML", "guides/catalogue.html?h=ml#magnitudes"),
        ):
            page.fill("[name=query]", words)
            page.press("[name=query]", "End")
            expect(page.locator(f".md-search-result__link[href$='{link}']")).to_be_attached()


def test_no_table_is_wider_than_its_column(browser, site):
    pages = [path.read_text(encoding="utf-8") for path in site.rglob("*.html")]
    tables = [table for html in pages for table in re.findall(r"<table>.*?</table>", html, re.DOTALL)]
    assert len(tables) > 70
    home = (site / "index.html").read_text(encoding="utf-8")
    (site / "tables.html").write_text(home.replace("</h1>", f"</h1>{''.join(tables)}"), encoding="utf-8")
    with opened(browser, f"{site.as_uri()}/", "tables.html", viewport=DESKTOP) as page:
        frames = page.locator(".md-typeset__scrollwrap")
        expect(frames).to_have_count(len(tables))
        too_wide = "(all) => all.filter((f) => f.scrollWidth > f.clientWidth).map((f) => f.innerText)"
        assert frames.evaluate_all(too_wide) == []
        # On a phone a table scrolls by itself, and leaving the page checks that the page does not.
        page.set_viewport_size({"width": 390, "height": 700})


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

"""The built manual in a real browser, served and from disk."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from playwright.sync_api import expect

from tests.web.conftest import opened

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

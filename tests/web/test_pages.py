"""Both views in a real browser."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect

import larzeh.web
from larzeh.network.alerts.forecast import Site
from larzeh.network.simulator import scatter_stations, truth, write_scenario
from larzeh.times import NS
from larzeh.waveforms.stations import Station, Stations
from tests.support.rig import Process
from tests.web.conftest import ORIGIN_NS, QUAKE, SIGNED, SITES, SPIES, TOKEN, Drill, opened

pytestmark = pytest.mark.slow

MARKUP = '<img src=x id="markup">'


def test_an_alert_appears_counts_down_updates_survives_a_restart_and_is_cancelled(browser, tmp_path):
    drill = Drill(tmp_path, sites=(*SITES, SITES[1]._replace(name=MARKUP)))
    drill.play_to(-1)
    with drill, opened(browser, drill.url, viewport={"width": 360, "height": 740}) as page:
        alert, countdown = page.locator("#alert"), page.locator("#countdown")
        expect(page.locator("#quiet")).to_contain_text("8 of 8 stations")
        expect(page.locator("#quiet")).to_be_visible()
        expect(page.locator("#place > option")).to_have_text(["No place chosen", "Tehran", "Qom", MARKUP])
        expect(page.locator("#ask-place")).to_be_visible()

        while not drill.alerts:
            drill.view.on_step(next(drill.steps))
        expect(alert).to_be_visible()
        expect(alert).to_have_attribute("data-version", "1")
        expect(page.locator("#exercise")).to_be_visible()
        expect(countdown).to_be_hidden()
        page.select_option("#place", label="Tehran")
        arrival_s = (truth(QUAKE, Station("", *SITES[0][1:])).s_ns - ORIGIN_NS) / NS
        front_widths = []
        for now_s in (10, 15):
            drill.play_to(now_s)
            about = "|".join(str(int(arrival_s - now_s) + error_s) for error_s in (-2, -1, 0, 1))
            expect(countdown).to_have_text(re.compile(f"^({about})$"))
            front_widths.append(page.locator(".front-s").evaluate("(front) => front.getBBox().width"))
        assert front_widths[1] > 1.3 * front_widths[0] > 0
        assert len(drill.alerts) > 1
        expect(page.locator("#where")).to_have_text(re.compile(r"^1?\d km .*east of Damāvand"))
        expect(alert).to_have_attribute("data-version", str(drill.alerts[-1].version))

        page.select_option("#place", label="Qom")
        expect(countdown).to_have_text(re.compile(r"^[23]\d$"))
        page.click("#language")
        expect(page.locator("html")).to_have_attribute("dir", "rtl")
        expect(countdown).to_have_text(re.compile("^[۲۳][۰-۹]$"))
        page.click("#language")

        drill.__exit__()
        expect(page.locator("#link")).to_contain_text("No connection")
        expect(alert).to_be_visible()
        drill.view.cancel(drill.alerts[0].id, "Sara", "a quarry blast", None)
        drill.__enter__()
        expect(page.locator("#cancelled")).to_be_visible()
        expect(page.locator("#link")).to_be_hidden()
        expect(alert).to_be_hidden()

        for number in range(6):
            order = {"station": f"XX.S{number:03}"}
            drill.http.post("api/operator/mute", json=order, headers=SIGNED).raise_for_status()
        expect(page.locator("#link")).to_contain_text("Warnings are not available")
        expect(page.locator("#link")).to_be_visible()


def test_an_operator_sees_the_event_mutes_a_station_and_cancels_the_alert(browser, tmp_path):
    drill = Drill(tmp_path, Stations(replace(s, name=MARKUP) for s in scatter_stations(8, 35.72, 52.0, 90)))
    drill.play_to(25)
    with (
        drill,
        opened(browser, drill.url, "operator", viewport={"width": 1200, "height": 900}) as page,
    ):
        for token, error in (("not-the-right-token", "That token was refused."), (TOKEN, "")):
            page.fill("#sign-in-token", token)
            page.press("#sign-in-token", "Enter")
            expect(page.locator("#sign-in-error")).to_have_text(error)
        expect(page.locator("#stations .pill.live")).to_have_count(8)
        row = page.locator('#stations [data-code="XX.S003"]')
        expect(row).to_contain_text(MARKUP)
        # Three channels, and the event, P and S probabilities.
        expect(page.locator('#waveforms [data-code="XX.S000"] .trace')).to_have_count(6)
        expect(page.locator("#section .annotation")).to_have_count(8)
        expect(page.locator("#residuals .point")).to_have_count(
            len(drill.catalogue.arrivals(drill.catalogue.events()[0].id))
        )

        page.set_viewport_size({"width": 360, "height": 640})
        expect(page.locator("#active")).to_contain_text(re.compile(r"M\d\.\d.*km east of Damāvand"))
        expect(page.locator("#active .danger")).to_be_in_viewport(ratio=1)
        expect(page.locator("#stations .level:visible").first).to_have_text(re.compile("^[IVX]+$"))
        expect(page.locator("#waveforms .ytick").first).to_contain_text("m/s²")

        for button in (row.get_by_role("button"), page.locator("#events .danger")):
            button.click()
            page.fill("#action-operator", "Sara")
            page.fill("#action-reason", MARKUP)
            if page.locator("#action-public").is_visible():
                expect(page.locator("#action-target")).to_have_text(re.compile(r"M\d\.\d · .* km .* UTC"))
                page.select_option("#action-public", "test")
            page.click("#action-confirm")
            expect(page.locator("#dialog")).to_be_hidden()
        expect(row).to_have_attribute("data-state", "muted")
        expect(page.locator("#alerts tbody tr").first).to_contain_text("cancel")
        expect(page.locator("#actions tbody tr")).to_contain_text([MARKUP, MARKUP])
        cancel = drill.alerts[-1]
        for path in ("api/alerts?limit=1", "api/feed?follow=false", f"cap/{cancel.id}/{cancel.version}.xml"):
            public = drill.http.get(path).text
            assert "it came from a test" in public and "markup" not in public and "Sara" not in public
    done = [(action.kind, action.target, action.operator) for action in drill.catalogue.actions()]
    assert done == [("mute", "XX.S003", "Sara"), ("cancel", drill.alerts[0].id, "Sara")]
    assert drill.alerts[-1].kind == "cancel"


def test_the_alarm_fits_the_place_and_the_earthquake_has_a_page_afterwards(browser, tmp_path):
    near, far = Site("Damavand", 35.72, 52.07), Site("Chabahar", 25.29, 60.64)
    drill = Drill(tmp_path, sites=(near, far))
    drill.play_to(-1)
    with drill, opened(browser, drill.url, script=SPIES, viewport={"width": 1200, "height": 800}) as page:
        expect(page.locator("#place optgroup option", has_text=re.compile("^Tehran$"))).to_have_count(1)
        assert page.locator("#map .site").count() >= 8
        page.select_option("#place", label="Chabahar")
        page.click("#notify")
        expect(page.locator("#notify")).to_have_attribute("aria-pressed", "true")
        page.click("#sound")
        page.evaluate("() => told.splice(0)")
        drill.play_to(40)
        alert, last = page.locator("#alert"), drill.alerts[-1]
        expect(alert).to_have_attribute("data-version", str(last.version))
        expect(page.locator("#alert-title")).to_have_text("Earthquake, not felt here")
        expect(page.locator("#steps")).to_be_hidden()
        expect(page.locator(".shaking-map")).to_be_visible()
        page.evaluate("() => told.splice(0)")

        page.select_option("#place", label="Damavand")
        expect(alert).to_have_attribute("data-severity", "strong")
        assert page.evaluate("() => told") == ["sound", "EXERCISE · Earthquake exercise"]
        in_browser = page.evaluate(
            """async (place) => {
                const { intensityAt } = await import("./static/common/forecast.js");
                const alerts = await (await fetch("api/alerts")).json();
                return intensityAt(place, alerts.find((alert) => alert.version === place.version));
            }""",
            near._asdict() | {"version": last.version},
        )
        assert in_browser == pytest.approx(last.sites[0].intensity, abs=0.06)

        page.set_viewport_size({"width": 360, "height": 740})
        page.click("#events a")
        expect(page.locator("#measured tbody tr")).to_have_count(8)
        expect(page.locator("#headline")).to_contain_text(re.compile(r"Magnitude (5\.[89]|6\.\d) ±"))
        lines = "() => [...document.querySelectorAll('td bdi')].map((code) => code.getClientRects().length)"
        assert page.evaluate(lines) == [1] * 8
        expect(page.locator("#story")).to_contain_text("The first alert went out")


def test_a_replay_is_served_after_it_ends_and_its_countdown_runs_on(browser, tmp_path):
    write_scenario(tmp_path, scatter_stations(6, 35.72, 52.0, 70))
    (tmp_path / "sites.csv").write_text("name,latitude,longitude\nاصفهان,32.65,51.67\n", encoding="utf-8")
    typed = "replay waveforms --stations stations.xml --sites sites.csv --output out --chunk 1 --serve 0"
    process = Process([sys.executable, "-m", "larzeh", *typed.split()], tmp_path)
    try:
        process.wait_for("still served")
        with opened(browser, process.wait_for("Public view").split()[-1]) as page:
            expect(page.locator("#link")).to_contain_text("The replay has ended")
            page.select_option("#place", label="اصفهان")
            expect(page.locator("#countdown-caption")).to_have_text("seconds until shaking at اصفهان")
            countdown = page.locator("#countdown")
            before = countdown.inner_text()
            expect(countdown).not_to_have_text(before)
            assert int(countdown.inner_text()) < int(before)
    finally:
        status = process.stop()
    assert status == 0
    assert len((tmp_path / "out/events.csv").read_text().splitlines()) == 2


def phrases(language):
    text = (Path(larzeh.web.__file__).parent / f"static/languages/{language}.js").read_text(encoding="utf-8")
    lines = re.findall(r'^  "?([\w ]+)"?: "(.*)",$', text, re.MULTILINE)
    return {key: set(re.findall(r"\{\w+\}", phrase)) for key, phrase in lines}


def test_persian_has_every_phrase_with_the_same_blanks():
    assert phrases("en")["awayFrom"] == {"{km}", "{direction}", "{place}"}
    assert phrases("fa") == phrases("en")

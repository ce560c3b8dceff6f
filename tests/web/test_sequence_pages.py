"""The pages in a great earthquake and its aftershocks. The alerts are simulated, on a set clock."""

import itertools
import json
import re
import threading
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from larzeh.network.alerts.forecast import intensities
from larzeh.network.catalogue import Catalogue
from larzeh.network.messages.alert import Alert, Place
from larzeh.seismology.records import Earthquake, NetworkMagnitude, Origin, Revision
from larzeh.times import NS
from larzeh.web.host.supervisor import WebServer
from tests.web.conftest import ORIGIN_NS, SPIES, TOKEN, opened

pytestmark = pytest.mark.slow

EPICENTRE = 35.77, -117.6
RIDGECREST = {"name": "Ridgecrest", "latitude": 35.622, "longitude": -117.671}
LONDON = {"latitude": 51.5, "longitude": -0.1}
PHONE, DESKTOP = {"width": 390, "height": 664}, {"width": 1280, "height": 720}


class Stage:
    """A centre that says what the test tells it to."""

    lock = threading.RLock()

    def __init__(self):
        self.start_ns = self.now_ns = ORIGIN_NS
        self.cancelled, self.hours, self.asked = [], itertools.count(1), 0

    def status(self):
        self.asked += 1
        station = {
            "name": "A long name for a station in the desert",
            "live": True,
            "heard_until_ns": self.now_ns,
        }
        places = [
            {"code": f"CI.ST{n}", "latitude": 35.5 + n / 4, "longitude": -118 + n / 2} for n in range(3)
        ]
        return {"now_ns": self.now_ns, "speed": 0.0, "stations": [station | each for each in places]}

    def waveforms(self, *_):
        return [], [], []

    def cancel(self, event_id, *_):
        self.cancelled.append(event_id)

    def begin(self):
        self.start_ns = self.now_ns = ORIGIN_NS + 3600 * NS * next(self.hours)

    def go_to(self, seconds):
        self.now_ns = self.start_ns + seconds * NS

    def alert(self, seconds, magnitude, **changes):
        """Issued 3 s after its origin. Its intensity is its magnitude at 20 km, and still felt at 2,000."""
        self.go_to(seconds + 3)
        time_ns = self.start_ns + seconds * NS
        curve = {"curve_km": (0, 20, 1000, 2000), "curve_intensity": (magnitude + 1, magnitude, 2.4, 1.9)}
        alert = Alert(
            f"q{time_ns}", 1, "alert", self.now_ns, time_ns, *EPICENTRE, 8, magnitude, 9, 2, False, **curve
        )
        alert = replace(alert, max_intensity=magnitude + 1, **changes)
        self.web.publish(alert)
        return alert


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    stage, catalogue = Stage(), Catalogue(tmp_path_factory.mktemp("sequence") / "catalogue.sqlite")
    catalogue.store.put(
        Earthquake(
            Origin(ORIGIN_NS + 5 * NS * number, *EPICENTRE, 8, 1, 1, 0, 1, 0.1, 0.1, 90, 20),
            [],
            (NetworkMagnitude("ML", 2 + number / 200 if number else 6.4, 0.1, 9, None),),
            revision=Revision(f"e{number}"),
        )
        for number in range(250)
    )
    with WebServer(stage, catalogue=catalogue.path, port=0, token=TOKEN) as stage.web:
        yield stage


@pytest.fixture
def stage(served):
    served.begin()
    return served


def visitor(browser, stage, place, path="", viewport=PHONE):
    wishes = {"larzeh.place": place, "larzeh.alarm": {"sound": True}}
    script = "".join(f"localStorage['{key}'] ??= '{json.dumps(value)}';" for key, value in wishes.items())
    return opened(browser, stage.web.url, path, SPIES + script, viewport=viewport)


def sounds(page):
    return page.evaluate("() => told.splice(0).length")


def test_a_visitor_far_away_gets_no_tone_and_no_countdown(browser, stage):
    with visitor(browser, stage, LONDON) as page:
        expect(page.locator("#quiet")).to_be_visible()
        stage.alert(0, 7.8)
        unsized = stage.alert(1, 7.8, basis="shaking", curve_km=(), curve_intensity=())
        stage.web.publish(replace(unsized, version=2, magnitude=None))
        expect(page.locator("#alert")).to_have_attribute("data-version", "2")
        expect(page.locator("#alert-title")).to_have_text("Earthquake, not felt here")
        expect(page.locator("#other-alerts .level")).to_have_text("I")
        expect(page.locator("#countdown")).to_be_hidden()
        assert sounds(page) == 0


def test_the_damaging_earthquake_stays_in_view_among_its_aftershocks(browser, stage):
    with visitor(browser, stage, RIDGECREST) as page:
        card = page.locator("#alert")
        expect(page.locator("#largest li")).to_contain_text([re.compile(r"6\.4.*km north of Ridgecrest")])
        main = stage.alert(0, 7.1)
        expect(page.locator("#steps")).to_be_visible()
        expect(page.locator(".front-s")).to_have_attribute("fill", "none")
        assert page.locator("#legend").bounding_box()["y"] > page.locator("#map").bounding_box()["y"] + 300
        small, wrong = stage.alert(70, 3.0), stage.alert(72, 3.1)
        expect(page.locator("#other-alerts button")).to_have_count(2)
        expect(card).to_have_attribute("data-event", main.id)
        expect(page.locator("#advice")).to_contain_text("Expect aftershocks")

        stage.web.publish(replace(wrong, version=2, kind="cancel"))
        expect(page.locator("#cancelled")).to_contain_text("M3.1")
        expect(page.locator("#cancelled")).to_be_visible()
        page.click("#other-alerts button:has-text('M3.0')")
        expect(card).to_have_attribute("data-event", small.id)

        page.locator("footer").scroll_into_view_if_needed()
        strong = stage.alert(400, 5.0)
        expect(card).to_have_attribute("data-event", strong.id)
        expect(page.locator("#alert-title")).to_be_in_viewport()
        expect(page.locator("#afterwards")).to_be_visible()
        expect(page.locator("#afterwards")).to_contain_text("M7.1")
        stage.go_to(500)
        expect(card).to_have_attribute("data-event", main.id)

        last = int(page.locator("#events a").last.get_attribute("href").removeprefix("earthquake?id=e"))
        page.click("#older")
        expect(page.locator("#events a").first).to_have_attribute("href", f"earthquake?id=e{last - 1}")


def test_a_rupture_is_drawn_and_the_browser_forecasts_from_it_as_the_centre_does(browser, stage):
    places = [{"latitude": 35 + n / 2, "longitude": -119 + n % 3} for n in range(8)] + [LONDON]
    with visitor(browser, stage, RIDGECREST) as page:
        ends = Place(35.5, -117.4), Place(36.9, -118.3)
        alert = stage.alert(0, 7.6, rupture=ends, rupture_intensity=(9, 7, 2, 1.5))
        expect(page.locator(".rupture")).to_be_visible()
        expect(page.locator("#rupture-key")).to_be_visible()
        in_browser = page.evaluate(
            """async (places) => {
                const { intensityAt } = await import("./static/common/forecast.js");
                const [alert] = await (await fetch("api/alerts?limit=1")).json();
                return places.map((place) => intensityAt(place, alert));
            }""",
            places,
        )
        # A rupture of this size runs for about a minute, and nobody may be told to stand up meanwhile.
        stage.go_to(80)
        stage.alert(80, 2.0)
        expect(page.locator("#other-alerts button")).to_have_count(1)
        expect(page.locator("#steps")).to_be_visible()
        stage.go_to(100)
        expect(page.locator("#countdown")).to_have_text("Passed")
    at_centre = intensities(alert, *zip(*(place.values() for place in places), strict=True))
    assert in_browser == pytest.approx(at_centre, abs=0.01) and in_browser[-1] == 1


def test_a_town_is_found_and_a_drill_sounds_each_time_it_is_played(browser, stage):
    with visitor(browser, stage, None, "?lang=fa") as page:
        expect(page.locator("#place optgroup")).to_have_count(1)
        alert = stage.alert(60, 6.0)
        expect(page.locator("#alert")).to_be_visible()
        expect(page.locator("#find")).to_be_in_viewport()
        page.fill("#find", "ridgec")
        page.press("#find", "Enter")
        expect(page.locator("#place option:checked")).to_contain_text("Ridgecrest")
        assert sounds(page) == 1
        assert "·" not in page.locator("main").inner_text()

        # The page must have been told the later time, or its clock never goes back.
        asked = stage.asked
        while stage.asked < asked + 2:
            page.wait_for_timeout(50)
        stage.go_to(40)
        page.wait_for_function("() => told.length")
        assert page.locator("#alert").get_attribute("data-event") == alert.id

        stage.go_to(1000)
        page.click("#largest a")
        expect(page.locator("#headline")).to_contain_text("بزرگی")
        stage.alert(1000, 3.0)
        expect(page.locator("#notice")).to_be_in_viewport()
        stage.alert(1010, 6.5)
        expect(page.locator("#steps")).to_be_visible()

        page.route("**/api/feed", lambda route: route.abort())
        page.goto(f"{stage.web.url}earthquake?id=e0")
        expect(page.locator("#link-title")).to_have_text("ارتباط قطع است")


def test_an_operator_cancels_the_right_one_of_nine_alerts(browser, stage):
    with opened(browser, stage.web.url, f"operator#token={TOKEN}", viewport=DESKTOP) as page:
        rows = page.locator("#active li")
        expect(page.locator("#stations tbody button").first).to_be_in_viewport(ratio=1)
        alerts = [
            stage.alert(number, size) for number, size in enumerate([3.5, 3.6, 6.4, 3.7, 3.8, 3.9, 4, 4.1])
        ]
        expect(rows).to_have_count(8)
        expect(rows.first).to_contain_text(re.compile(r"M6\.4\d\d:00:17 UTC"))
        expect(rows.last).to_be_in_viewport(ratio=1)

        button = rows.nth(2).get_by_role("button")
        button.hover()
        before = button.bounding_box()
        stage.alert(9, 7.1)
        expect(rows).to_have_count(9)
        assert page.locator(f'[data-id="{alerts[1].id}"] button').bounding_box() == before
        button.click()
        expect(page.locator("#action-target")).to_have_text(
            re.compile(r"M3\.6 · .*Ridgecrest · \d\d:00:16 UTC")
        )
        assert page.locator("#dialog").evaluate("(box) => box.scrollWidth == box.clientWidth")
        for name in (" ", "Sara"):
            page.fill("#action-operator", name)
            page.click("#action-confirm")
        expect(page.locator("#dialog")).to_be_hidden()
        assert stage.cancelled == [alerts[1].id]

        updated = replace(stage.alert(10, 3.3), version=2, kind="update")
        log = page.locator(f"#alerts tr:has-text('{updated.id}')")
        expect(log).to_contain_text("km north of Ridgecrest")
        stage.web.publish(updated)
        expect(log).to_have_count(2)
        expect(log.get_by_role("button")).to_have_count(1)

        page.click("#events th:has-text('Magnitude') button")
        expect(page.locator("#events tbody tr:has-text('e0')")).to_contain_text("6.4")
        stage.alert(20, 4.4)
        expect(page.locator("#notice")).to_contain_text("New alert: M4.4")
        for last in ("e51", "e1"):
            page.click("#events-next")
            expect(page.locator("#events tbody tr:last-child td:last-child")).to_have_text(last)

"""A replay that moves only when a test says so, its views on a free port, and one Chromium for all."""

import shutil
from contextlib import contextmanager
from dataclasses import replace

import httpx
import pytest

from larzeh.network.alerts.forecast import Site
from larzeh.network.alerts.policy import Policy
from larzeh.network.catalogue import Catalogue
from larzeh.network.messages.alert import Alert
from larzeh.network.replay import Replay
from larzeh.network.settings import Settings
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets, truth
from larzeh.pickers.choice import PickerChoice
from larzeh.times import NS
from larzeh.web.host import replay_backend
from larzeh.web.host.supervisor import WebServer

ORIGIN_NS = 1_767_225_615 * NS
QUAKE = Earthquake(ORIGIN_NS, 35.68, 52.2, 10.0, 6.4)
SITES = Site("Tehran", 35.69, 51.39), Site("Qom", 34.64, 50.88)
TOKEN = "a-token-for-the-tests"
SIGNED = {"Authorization": f"Bearer {TOKEN}"}
PATIENCE_S = 120


SPIES = """
window.told = [];
Object.defineProperty(Notification, "permission", { value: "granted" });
Notification.requestPermission = async () => "granted";
ServiceWorkerRegistration.prototype.showNotification = async (title) => told.push(title);
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () { told.push("sound"); start.call(this); };
"""


class Drill:
    def __init__(self, folder, stations=None, sites=SITES, policy=None):
        stations = stations or scatter_stations(8, 35.72, 52.0, 90)
        packets = simulate_packets(stations, [QUAKE], ORIGIN_NS - 15 * NS, 60)
        # The first stations read low, so that the magnitude grows and the alert is updated.
        first = [s.code[3:] for s in sorted(stations, key=lambda s: truth(QUAKE, s).p_ns)[:4]]
        packets = [replace(p, samples=p.samples // 4) if p.station in first else p for p in packets]
        self.catalogue = Catalogue(folder / "catalogue.sqlite")
        picker = PickerChoice("stream").load()
        self.replay = Replay(
            packets, stations, picker, Settings(sites=sites, policy=policy or Policy()), self.catalogue, 0.5
        )
        self.view = replay_backend.ReplayView(self.replay, speed=None)
        self.steps, self.web, self.port, self.alerts = self.replay.steps(), None, 0, []
        self.replay.bus.subscribe(self.publish, Alert)

    def publish(self, alert):
        self.alerts.append(alert)
        if self.web:
            self.web.publish(alert)

    def __enter__(self):
        self.web = WebServer(
            self.view,
            catalogue=self.catalogue.path,
            port=self.port,
            token=TOKEN,
            stations=self.replay.centre.stations,
        )
        self.web.__enter__()
        self.port, self.url = self.web.port, self.web.url
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE_S, trust_env=False)
        return self

    def __exit__(self, *error):
        self.http.close()
        self.web.__exit__()

    def play_to(self, after_origin_s):
        for step in self.steps:
            self.view.on_step(step)
            if step.now_ns >= ORIGIN_NS + after_origin_s * NS:
                return


@contextmanager
def opened(browser, url, path="", script="", **options):
    """A page that must raise no error and ask no other server for anything."""
    page, faults = browser.new_page(**options), []
    page.set_default_timeout(1000 * PATIENCE_S)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith((url, "data:")) or faults.append(r.url))
    page.add_init_script(script)
    page.goto(url + path)
    yield page
    assert page.locator("#markup").count() == 0
    assert page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
    page.close()
    assert faults == []


@pytest.fixture(scope="module", autouse=True)
def _a_paused_replay_is_not_stalled():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(replay_backend, "STALLED_AFTER_S", 1e9)
        yield


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("needs Chromium on the PATH")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])

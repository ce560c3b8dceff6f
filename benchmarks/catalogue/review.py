"""`larzeh review` in Chromium, on simulated events of 40 stations in a catalogue of 100,000.

    python -m benchmarks.catalogue.review

Each action is timed in the page, from the click or key to the frame that shows its result. CPU seconds are
the server's and the browser's together. Events are opened against the list's order, so none is loaded ahead.
"""

import argparse
import shutil
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

import larzeh
from larzeh.cataloguing.folder import open_results
from larzeh.network.simulator import Earthquake, scatter_stations, write_scenario
from larzeh.seismology.records import Revision
from larzeh.times import NS
from tests.support.rig import Process

START_NS, APART_NS, REAL = 1_767_225_615 * NS, 90 * NS, 7
TIMED = """async ([action, watched]) => {
    const node = document.querySelector(watched);
    const { drawn } = node.dataset;
    const changed = new Promise((done) => {
        const isDone = () => drawn == null || (node.dataset.drawn && node.dataset.drawn !== drawn);
        const all = { childList: true, attributes: true, subtree: true };
        new MutationObserver(() => isDone() && done()).observe(node, all);
    });
    const start = performance.now();
    const key = new KeyboardEvent("keydown", { key: action, bubbles: true });
    if (action.length === 1) document.body.dispatchEvent(key);
    else document.querySelector(action).click();
    await changed;
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    return (performance.now() - start) / 1000;
}"""


def make_catalogue(folder, count):
    """The events with waveforms are the newest. The others are copies of one, with ten of its picks."""
    sources = [Earthquake(START_NS + n * APART_NS, 35.7 + n / 100, 52.0, 9.0, 3.8) for n in range(REAL)]
    write_scenario(folder, scatter_stations(40, 35.72, 52.0, 100), sources)
    found = larzeh.make_catalogue(folder / "waveforms", folder / "stations.xml", folder / "results")
    print(f"{len(found)} events with waveforms, at {found['stations'].min()} stations or more")
    rng = np.random.default_rng(0)
    with closing(open_results(folder / "results")) as store:
        model = next(store.earthquakes())

        def copy(number):
            north, east = rng.normal(0, 0.3, 2)
            place = {
                "time_ns": START_NS - 600 * NS * (number + 1),
                "latitude": 35.7 + north,
                "longitude": 52 + east,
            }
            origin = model.origin._replace(rms_s=rng.uniform(0, 0.5), gap_deg=rng.uniform(40, 300), **place)
            size = model.magnitudes[0]._replace(value=rng.exponential(0.45))
            return replace(
                model,
                origin=origin,
                phases=model.phases[:10],
                magnitudes=(size,),
                station_magnitudes=(),
                revision=Revision(f"copy{number}"),
            )

        store.put(map(copy, range(count - len(found))))


def cpu_s():
    return sum(sum(each.cpu_times()[:2]) for each in psutil.Process().children(recursive=True))


def measure(page, ids):
    results = {}

    def timed(name, action, watched):
        page.wait_for_timeout(1500)  # The next event loads ahead meanwhile.
        before_s = cpu_s()
        results.setdefault(name, []).append((page.evaluate(TIMED, [action, watched]), cpu_s() - before_s))

    for column in (2, 4, 6, 1):
        timed("sort the list", f"#events th:nth-child({column}) button", "#events")
    for action in ("#next", "#previous"):
        timed("turn a page", action, "#events")
    for event_id in ids[1:]:
        timed("open an event", f'[data-id="{event_id}"]', "#picker")
        page.keyboard.press("ArrowRight")
        timed("move a pick, relocate, measure and store", "p", "#history")
    for _ in range(3):
        timed("open the next event, loaded ahead", "j", "#picker")
    print("| action | median s | slowest s | median CPU s |\n|---|---|---|---|")
    for name, rows in results.items():
        wall_s, spent_s = np.transpose(rows)
        print(f"| {name} | {np.median(wall_s):.2f} | {wall_s.max():.2f} | {np.median(spent_s):.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--folder", type=Path, help="keep the catalogue here, and use it again")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        folder = given.folder or Path(scratch)
        if not (folder / "results").exists():
            make_catalogue(folder, given.events)
        with closing(open_results(folder / "results")) as store:
            ids = [each.id for each in store.entries(descending=True, limit=REAL)][::-1]
        server = Process([sys.executable, "-m", "larzeh", "review", str(folder / "results")], folder)
        try:
            url = server.wait_for("Review at").split()[-1].replace("#", f"?id={ids[0]}#")
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=["--disable-gpu"]
            )
            page = browser.new_page(viewport={"width": 1600, "height": 900})
            page.goto(url)
            page.wait_for_selector('#picker[data-drawn*=" "]', timeout=120_000)
            print(
                f"the page and its first event took {page.evaluate('() => performance.now()') / 1000:.1f} s"
            )
            page.wait_for_load_state("networkidle")
            measure(page, ids)
        finally:
            server.popen.kill()


if __name__ == "__main__":
    main()

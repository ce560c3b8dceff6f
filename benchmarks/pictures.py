"""Makes the manual's pictures of picks, the two networks and the web views.

It needs Chromium, and for the review page the Ridgecrest sequence in $LARZEH_DATA.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import obspy
from playwright.sync_api import sync_playwright

import larzeh
from larzeh.network.simulator import scatter_stations
from larzeh.web.host import replay_backend
from tests.support.rig import Process
from tests.web.conftest import TOKEN, Drill

IMAGES = Path("docs/images")
NETWORKS = {
    "stream: causal, each sample computed once": [
        "Z, N, E\nas they come",
        "8 causal\nwavelets",
        "energy against\nits recent past",
        "4 early layers\n\n→ provisional P",
        "6 late layers\n\n→ event, P, S",
    ],
    "multitask: sees both ways, in windows of 60 s": [
        "Z, N, E\nin a window",
        "scalogram,\n2-D convolutions",
        "residual blocks,\nLSTMs",
        "transformers,\nself-attention",
        "3 decoders\n\n→ event, P, S",
    ],
}


def networks():
    figure, rows = plt.subplots(2, figsize=(9, 3.2), layout="constrained")
    for axes, (title, stages) in zip(rows, NETWORKS.items(), strict=True):
        axes.set(xlim=(-0.5, 4.5), ylim=(-1, 1))
        axes.set_title(title, loc="left")
        axes.axis("off")
        for place, text in enumerate(stages):
            axes.add_patch(plt.Rectangle((place - 0.41, -0.8), 0.82, 1.6, fc="#e3edf7", ec="#35608c"))
            axes.text(place, 0, text, ha="center", va="center")
            if place:
                axes.annotate("", (place - 0.41, 0), (place - 0.59, 0), arrowprops={"arrowstyle": "->"})
    figure.savefig(IMAGES / "networks.png", dpi=100)


def views(folder):
    replay_backend.STALLED_AFTER_S = 1e9
    drill = Drill(folder, scatter_stations(14, 35.72, 52.0, 120))
    drill.play_to(16)
    with drill, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 760})
        page.goto(drill.url)
        page.select_option("#place", label="Tehran")
        page.wait_for_selector("#place optgroup", state="attached")
        page.wait_for_timeout(1500)
        page.screenshot(path=IMAGES / "public-view.png")
        page.set_viewport_size({"width": 1200, "height": 1000})
        page.goto(f"{drill.url}operator#token={TOKEN}")
        page.wait_for_selector("#waveforms .trace")
        page.wait_for_timeout(1500)
        page.screenshot(path=IMAGES / "operator-view.png")


def review(folder):
    recording = Path(os.environ["LARZEH_DATA"], "recordings/ridgecrest_2019_sequence")
    larzeh.make_catalogue(recording / "waveforms", recording / "stations.xml", folder / "ridgecrest")
    server = Process([sys.executable, "-m", "larzeh", "review", "ridgecrest"], folder)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1500, "height": 860})
        page.goto(server.wait_for("Review at").split()[-1])
        page.wait_for_selector('#picker[data-drawn*=" "]')
        page.fill("#analyst", "analyst")
        page.click("#events tr:has-text('17:38:47')")
        page.wait_for_selector('#picker[data-drawn*="173847"]')
        for key in ("ArrowDown", "-", "ArrowLeft", "p", "m", "m"):
            page.keyboard.press(key)
        page.wait_for_timeout(3000)
        page.screenshot(path=IMAGES / "review.png")
    server.stop()


if __name__ == "__main__":
    networks()
    larzeh.pick(obspy.read(), plot=IMAGES / "picks.png")
    with tempfile.TemporaryDirectory() as scratch:
        views(Path(scratch))
        review(Path(scratch))

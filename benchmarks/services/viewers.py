"""What a crowd of viewers costs an alert, and how the operator view copes with a large network.

    python -m benchmarks.services.viewers               both, in about four minutes
    python -m benchmarks.services.viewers --only demo   how soon `larzeh demo --serve` shows an alert

The crowd watches a real deployment: a node, NATS and a centre, fed simulated waveforms over SeedLink in real
time. The other parts need Chromium on the PATH. The last line is JSON.
"""

import argparse
import http.client
import itertools
import json
import logging
import multiprocessing
import os
import re
import selectors
import shutil
import socket
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.services.network import CENTRE, START_NS, earthquakes, print_results, say, staggered
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets
from larzeh.service.seedlink.schedule import Playlist
from larzeh.service.seedlink.server import ReplayServer
from larzeh.times import NS
from tests.support.rig import Process, Rig, fetch, wait_until, write_simulated_stations
from tests.support.simulated_messages import simulate_messages

LIST_EVERY_S = 10  # How often a public page fetches the list of events while it keeps changing.
PAINTED = "new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)))"


def watch(port, count, pipe):
    """Be `count` viewers, and a tenth as many who never read. Sends when each alert reached each viewer."""
    os.nice(10)  # Real viewers take none of this machine's time.
    selector, heard = selectors.DefaultSelector(), []
    selector.register(pipe, selectors.EVENT_READ)
    links = [socket.create_connection(("127.0.0.1", port)) for _ in range(count + count // 10)]
    for link in links:
        link.sendall(b"GET /api/feed HTTP/1.1\r\nHost: localhost\r\n\r\n")
    for number, link in enumerate(links[:count]):
        selector.register(link, selectors.EVENT_READ, number)
    threading.Thread(target=fetch_lists, args=(port, LIST_EVERY_S / count), daemon=True).start()
    while True:
        for key, _ in selector.select():
            if key.fileobj is pipe:
                return pipe.send(heard)
            data, at_ns = key.fileobj.recv(1 << 20), time.time_ns()
            for name, version in re.findall(rb"id: (\S+)/(\d+)\nevent: alert", data):
                heard.append((key.data, name.decode(), int(version), at_ns))


def fetch_lists(port, every_s):
    link, start_s = http.client.HTTPConnection("127.0.0.1", port), time.monotonic()
    for number in itertools.count():
        time.sleep(max(0, start_s + number * every_s - time.monotonic()))
        link.request("GET", "/api/events?limit=20")
        link.getresponse().read()


def crowd(viewers, count=200, seconds=160):
    """From the receipt of the packet that decided an alert, to a subscriber on the bus and to each viewer."""
    stations, quakes = scatter_stations(count, *CENTRE, 400), earthquakes(seconds, 5, 160)
    playlist = Playlist(staggered(stations, quakes, seconds), now=True)
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        server = rig.run(ReplayServer(playlist).listen("127.0.0.1", 0))
        file = write_simulated_stations(stations, Path(folder, "stations.csv"))
        rig.deploy(file, seedlink=[f"127.0.0.1:{server.sockets[0].getsockname()[1]}"], drill=True)
        rig.edit("main", clock="wall", web={"port": 0})
        rig.start("nats", "main")
        web, alerts = json.loads(rig["main"].wait_for("web views listening")), rig.listen()
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        watchers = context.Process(target=watch, args=(web["port"], viewers, theirs), daemon=True)
        watchers.start()
        connected = f"larzeh_web_viewers {viewers + viewers // 10}.0".encode()
        wait_until(lambda: connected in fetch(web["url"] + "metrics")[1], "the viewers")
        rig.start("node")
        wait_until(lambda: playlist.started, "the node to ask for data")
        time.sleep(seconds)
        sent = list(alerts)
        time.sleep(1)
        ours.send("stop")
        heard = ours.recv()
        watchers.join()
    received_ns = {(a["id"], a["version"]): a["received_ns"] for _, a in sent if a["received_ns"]}
    if not received_ns:
        raise SystemExit("no alert arrived")
    bus_ms = [(at_ns - alert["received_ns"]) / 1e6 for at_ns, alert in sent if alert["received_ns"]]
    feed_ms = [(at - received_ns[name, v]) / 1e6 for _, name, v, at in heard if (name, v) in received_ns]
    results = {"viewers": viewers, "alert_versions_timed": len(bus_ms)}
    results["viewer_alerts_missed"] = viewers * len(received_ns) - len(feed_ms)
    for name, delays_ms in (("subscriber", bus_ms), ("viewer", feed_ms)):
        for title, percent in (("median", 50), ("p99", 99)) if delays_ms else ():
            results[f"{name}_{title}_ms"] = round(float(np.percentile(delays_ms, percent)), 1)
    return results


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("google-chrome") or sys.exit("this needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1440, "height": 1000})
        page.set_default_timeout(180_000)
        yield page


@contextmanager
def large_network(count):
    """A centre that has heard simulated picks of an M5 from every station. Two stations have waveforms."""
    from larzeh.network.catalogue import Catalogue
    from larzeh.network.replay import Replay
    from larzeh.pickers.registry import load_picker
    from larzeh.web.host.replay_backend import ReplayView
    from larzeh.web.host.supervisor import WebServer

    stations = scatter_stations(count, *CENTRE, 900)
    quakes = [Earthquake(START_NS + 5 * NS, *CENTRE, 10.0, 5.0)]
    packets = simulate_packets(stations.subset(["XX.S000", "XX.S001"]), quakes, START_NS, 25)
    with tempfile.TemporaryDirectory() as folder:
        catalogue = Catalogue(Path(folder, "catalogue.sqlite"))
        replay = Replay(packets, stations, load_picker(), catalogue=catalogue, chunk_s=1)
        others = stations.subset([station.code for station in stations][2:])
        sent, view = simulate_messages(others, quakes, START_NS, 25), ReplayView(replay, None)
        for step in replay.steps():
            replay.centre.handle([m for at_ns, m in sent if 0 <= step.now_ns - at_ns < NS], step.now_ns)
            view.on_step(step)
        view.end()
        with WebServer(view, catalogue=catalogue.path, port=0) as web:
            web.wait_until_ready()
            yield web.operator_url


def operator(count=1000):
    with large_network(count) as url, browser_page() as page:
        results, start_s = {"operator_stations": count}, time.monotonic()
        page.goto(url, wait_until="commit")
        for name, selector in (("table", "#stations tbody tr"), ("plots", "#locations .trace")):
            page.wait_for_selector(selector, state="attached")
            results[f"operator_{name}_s"] = round(time.monotonic() - start_s, 2)
        search = "search.value = '{}'; search.dispatchEvent(new Event('input'))".format
        sort = "document.querySelector('[data-sort={}]').click()".format
        actions = [search("S07"), search(""), sort("delay_s"), "next.click()", sort("code")]
        times_ms = []
        for action in actions * 4:
            start_s = time.monotonic()
            page.evaluate(f"() => {{ {action}; return {PAINTED}; }}")
            times_ms.append(1000 * (time.monotonic() - start_s))
            time.sleep(0.1)
        results["operator_action_median_ms"] = round(float(np.median(times_ms)))
        return results | {"operator_action_slowest_ms": round(max(times_ms))}


def demo():
    with tempfile.TemporaryDirectory() as folder, browser_page() as page:
        start_s = time.monotonic()
        process = Process([sys.executable, "-m", "larzeh", "demo", "--serve"], folder)
        try:
            page.goto(process.wait_for("Public view").split()[-1])
            results = {"demo_page_s": round(time.monotonic() - start_s, 1)}
            page.wait_for_selector("#countdown")
            return results | {"demo_alert_s": round(time.monotonic() - start_s, 1)}
        finally:
            process.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=("crowd", "operator", "demo"))
    parser.add_argument("--viewers", type=int, default=500)
    parser.add_argument("--stations", type=int, default=200, help="of the network that the crowd watches")
    options = parser.parse_args()
    logging.getLogger("asyncio").setLevel(logging.ERROR)
    parts = {"crowd": lambda: crowd(options.viewers, options.stations), "operator": operator, "demo": demo}
    results = {}
    for name in [options.only] if options.only else ["crowd", "operator"]:
        say(name)
        results |= parts[name]()
    print_results(results)


if __name__ == "__main__":
    main()

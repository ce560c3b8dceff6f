"""Throughput, alert delay and loss of the services, as real processes over SeedLink and NATS with TLS.

    python -m benchmarks.services.network               the headline figures, in about fifteen minutes
    python -m benchmarks.services.network --soak 3600   memory over a long run

The waveforms are simulated, at 100 Hz in 1 s Steim-2 records, and are played in real time. Each station's
records fall due at its own moment of the second. The last line is JSON.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from larzeh.network.catalogue import Catalogue
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets
from larzeh.seismology.geometry import from_plane
from larzeh.service.config import NodeConfig
from larzeh.service.seedlink.schedule import Playlist
from larzeh.service.seedlink.server import ReplayServer
from larzeh.times import NS
from tests.support.rig import Rig, wait_until, write_simulated_stations

START_NS = 1_767_225_600 * NS
CENTRE = 35.7, 52.0
QUIET_S = 12


def say(text):
    print(text, file=sys.stderr, flush=True)


def print_results(results):
    """A Markdown table, and JSON as the last line."""
    print("| figure | value |\n|---|---|")
    for name, value in results.items():
        print(f"| `{name}` | {value} |")
    print(json.dumps(results))


def earthquakes(seconds, every_s, reach_km):
    """One after another, each far from the last few."""
    found = []
    for number, time_s in enumerate(np.arange(QUIET_S, seconds - 10, every_s)):
        bearing, away_km = 2.4 * number, reach_km * (1 if number % 3 else 0.45)
        place = from_plane(*CENTRE, away_km * np.sin(bearing), away_km * np.cos(bearing))
        found.append(Earthquake(START_NS + round(time_s * NS), *place, 10.0, 3.8 + 0.2 * (number % 4)))
    return found


def staggered(stations, quakes, seconds):
    """Each station's data starts a whole number of samples late, and lasts the same time."""
    packets = []
    for number, station in enumerate(stations):
        start_ns = START_NS + (number * 37 % 100) * NS // 100
        near = [
            q
            for q in quakes
            if abs(q.latitude - station.latitude) + abs(q.longitude - station.longitude) < 1.6
        ]
        packets += simulate_packets(stations.subset([station.code]), near, start_ns, seconds, seed=number)
    return packets


@contextmanager
def network(stations, playlist, model, **plan):
    """NATS, a centre and a node, fed from this process."""
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        server = rig.run(ReplayServer(playlist).listen("127.0.0.1", 0))
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        file = write_simulated_stations(stations, Path(folder, "stations.csv"))
        rig.deploy(file, seedlink=[address], drill=True, model=model, **plan)
        rig.edit("main", clock="wall")
        rig.start(*sorted(path.name for path in rig.path("").glob("nats*")), wait=False)
        rig.start("main")
        rig.alerts = rig.listen()
        rig.start("node")
        wait_until(lambda: playlist.started, "the node to ask for data")
        yield rig


def throughput(count, seconds, model, packet_s=1.0, **plan):
    """Station-seconds of data for each CPU second of the node's process, once its buffers have filled."""
    stations, loop_s = scatter_stations(count, *CENTRE, 30 * count**0.5), 10 if packet_s else 40
    playlist = Playlist(staggered(stations, [], loop_s), packet_s, now=True, loop=True)
    with network(stations, playlist, model, **plan) as rig:
        node = rig["node"]

        def reading():
            cpu_s = {name: process.cpu_s() for name, process in rig.processes.items()}
            return node.metric("larzeh_samples_total") / 300, cpu_s, time.monotonic()

        time.sleep(NodeConfig.model_fields["buffer_s"].default + 5)
        done_before, cpu_before, start_s = reading()
        time.sleep(seconds)
        done, cpu, end_s = reading()
        if done - done_before < 0.95 * count * (end_s - start_s):
            say("  the node fell behind, so its batches were larger than live ones; use a quiet machine")
        cores = {name: (cpu[name] - cpu_before[name]) / (end_s - start_s) for name in cpu}
        return {
            "stations_per_core": round((done - done_before) / (cpu["node"] - cpu_before["node"])),
            "stations_served": round((done - done_before) / (end_s - start_s)),
            "node_mb": round(node.memory_mb()),
            "centre_mb": round(rig["main"].memory_mb()),
            "centre_cores": round(cores["main"], 3),
            "nats_cores": round(cores["nats"], 3),
        }


def delay(count, seconds, model):
    """Every version that a packet decided. One that the passing of time released has no such packet."""
    stations, quakes = scatter_stations(count, *CENTRE, 400), earthquakes(seconds, 5, 160)
    playlist = Playlist(staggered(stations, quakes, seconds), now=True)
    with network(stations, playlist, model) as rig:
        time.sleep(seconds + 2)
        timed = [(at_ns, alert) for at_ns, alert in rig.alerts if alert["received_ns"]]
        delays_ms = [(at_ns - alert["received_ns"]) / 1e6 for at_ns, alert in timed]
        if not delays_ms:
            raise SystemExit("no alert arrived:\n" + "".join(rig["main"].lines[-20:]))
        for name, stage in (("node", "picking"), ("main", "bus"), ("main", "locating")):
            total, number = (
                rig[name].metric(f"larzeh_stage_seconds_{x}", stage=stage) for x in ("sum", "count")
            )
            say(f"  mean of {stage}: {1000 * total / number:.1f} ms")
        say(f"  CPU seconds: { ({name: round(p.cpu_s(), 1) for name, p in rig.processes.items()}) }")
        return {
            "alert_p99_ms": round(float(np.percentile(delays_ms, 99)), 1),
            "first_alert_worst_ms": round(
                max(ms for ms, (_, a) in zip(delays_ms, timed, strict=True) if a["version"] == 1)
            ),
            "alert_median_ms": round(float(np.median(delays_ms)), 1),
            "alert_versions_timed": len(delays_ms),
            "alert_versions": len(rig.alerts),
            "earthquakes": len(quakes),
            "earthquakes_alerted": len({alert["id"] for _, alert in rig.alerts}),
        }


def loss(count, seconds, model):
    """NATS is killed as the first alert arrives, and is away for five seconds."""
    stations = scatter_stations(count, *CENTRE, 200)
    quakes = [Earthquake(START_NS + QUIET_S * NS, *CENTRE, 10.0, 5.5)]
    packets = simulate_packets(stations, quakes, START_NS, seconds)
    with network(stations, Playlist(packets, now=True), model) as rig:
        node = rig["node"]
        wait_until(lambda: rig.alerts, "an alert")
        rig["nats"].kill()
        before = node.metric("larzeh_picks_total", status="confirmed")
        time.sleep(5)
        during = node.metric("larzeh_picks_total", status="confirmed") - before
        rig.start("nats")
        total = sum(len(packet.samples) for packet in packets)
        wait_until(lambda: node.metric("larzeh_samples_total") == total, "the data to end")
        made = node.metric("larzeh_picks_total", status="confirmed")
        catalogue = Catalogue(rig.path("main", "state", "catalogue.sqlite"), readonly=True)
        deadline_s = time.monotonic() + 15
        while (kept := sum(p.status == "confirmed" for p in catalogue.picks())) < made:
            if time.monotonic() > deadline_s:
                break
            time.sleep(0.2)
        return {"picks_lost": int(made - kept), "picks_made": int(made), "picks_in_outage": int(during)}


def frozen(count, seconds, model):
    """One earthquake, again and again. Just before each repeat's alert is due, the cluster's server that the
    node and the centre use is frozen for five seconds. The first is the measure of when that is.
    """
    stations, loop_s = scatter_stations(count, *CENTRE, 150), 40
    quakes = [Earthquake(START_NS + QUIET_S * NS, *CENTRE, 10.0, 4.5)]
    playlist = Playlist(simulate_packets(stations, quakes, START_NS, loop_s), now=True, loop=True)
    with network(stations, playlist, model, bus_servers=3) as rig:
        heard, held_s = [rig.listen(port=rig.port + number) for number in range(3)], []

        def first_alert_s(after_s):
            times_s = (at_ns / NS for each in heard for at_ns, alert in list(each) if alert["version"] == 1)
            return min((at_s for at_s in times_s if at_s > after_s), default=None)

        first_s = wait_until(lambda: first_alert_s(0), "the first alert")
        for lap in range(1, seconds // loop_s):
            due_s = first_s + lap * playlist.duration_s
            time.sleep(due_s - (0.1, 0.05, 0.2)[lap % 3] - time.time())
            servers = [rig.server_of(name) for name in ("node", "main")]
            servers[0].freeze()
            time.sleep(5)
            servers[0].thaw()
            held_s.append(wait_until(lambda: first_alert_s(due_s - 5), "an alert") - due_s)  # noqa: B023
            say(f"  held up for {held_s[-1]:.2f} s, with {servers.count(servers[0])} parts on that server")
        return {"frozen_worst_s": round(max(held_s), 2), "frozen_trials": len(held_s)}


def soak(count, seconds, model):
    """An earthquake a minute. Growth is the slope of resident memory over the second half."""
    stations, loop_s = scatter_stations(count, *CENTRE, 150), 60
    quakes = [Earthquake(START_NS + 10 * NS, *CENTRE, 10.0, 4.5)]
    playlist = Playlist(simulate_packets(stations, quakes, START_NS, loop_s), now=True, loop=True)
    with network(stations, playlist, model) as rig:
        start_s, rows = time.monotonic(), []
        while (elapsed_s := time.monotonic() - start_s) < seconds:
            time.sleep(min(60, seconds / 10))
            rows.append(
                [(time.monotonic() - start_s) / 3600, *(p.memory_mb() for p in rig.processes.values())]
            )
            say(
                " ".join(
                    [f"{60 * rows[-1][0]:.0f} min:", *map("{} {:.1f} MB".format, rig.processes, rows[-1][1:])]
                )
            )
        hours, *series = np.array(rows[len(rows) // 2 :]).T
        results = {"seconds": round(elapsed_s), "stations": count, "alert_versions": len(rig.alerts)}
        results["stations_served"] = round(rig["node"].metric("larzeh_samples_total") / 300 / elapsed_s, 1)
        for (name, process), memory_mb in zip(rig.processes.items(), series, strict=True):
            results[f"{name}_mb"] = round(memory_mb[-1], 1)
            results[f"{name}_mb_per_hour"] = round(np.polyfit(hours, memory_mb, 1)[0], 1)
            results[f"{name}_cores"] = round(process.cpu_s() / elapsed_s, 3)
        return results


def main():
    parts = {"throughput": (throughput, 1000, 40), "delay": (delay, 200, 260), "loss": (loss, 50, 30)}
    parts["frozen"] = frozen, 30, 280
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--soak", type=float, metavar="SECONDS")
    parser.add_argument("--stations", type=int, help="in place of each part's usual number")
    parser.add_argument(
        "--full-records", action="store_true", help="for the throughput, in place of 1 s ones"
    )
    parser.add_argument("--no-archive", action="store_true", help="for the throughput")
    parser.add_argument("--model", default="stream")
    options = parser.parse_args()
    logging.getLogger("asyncio").setLevel(logging.ERROR)
    plan = {"archive_days": 0} if options.no_archive else {}
    measure = partial(throughput, packet_s=None if options.full_records else 1.0, **plan)
    parts["throughput"] = measure, *parts["throughput"][1:]
    if options.soak:
        parts = {"soak": (soak, 100, options.soak)}
    results = {}
    for name, (measure, count, seconds) in parts.items():
        if options.only in (None, name):
            say(f"{name}: {options.stations or count} stations")
            results |= measure(options.stations or count, seconds, options.model)
    print_results(results)


if __name__ == "__main__":
    main()

"""The centre under load, on simulated waveforms through a real node.

    python -m benchmarks.alerts.load

It times one large earthquake on 500 stations, and counts the alerts when one comes every 5 s on 200.
"""

import argparse
import gc
import pickle
import time
from pathlib import Path

from benchmarks.services.network import CENTRE, START_NS, earthquakes, staggered
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from tests.support.recordings import Recording, error_km, node_rounds


def rounds_of(name, stations, make_packets, given):
    path = given.cache and given.cache / f"{name}-{Path(given.model).stem}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    rounds = node_rounds(Recording(make_packets(), stations, []), load_picker(given.model), 0.25)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(rounds))
    return rounds


def played(stations, rounds):
    centre, alerts, steps_s = Centre(stations), [], []
    gc.freeze()  # Or a step pays for a collection of all the simulated messages.
    for now_ns, sent in rounds:
        started = time.process_time()
        alerts += [news for news in centre.handle(sent, now_ns) if isinstance(news, Alert)]
        steps_s.append(time.process_time() - started)
    return alerts, steps_s


def one_earthquake(given):
    stations, source = (
        scatter_stations(500, *CENTRE, 400),
        Earthquake(START_NS + 15 * NS, 35.8, 52.3, 10, 6.0),
    )
    rounds = rounds_of("large", stations, lambda: simulate_packets(stations, [source], START_NS, 100), given)
    alerts, steps_s = played(stations, rounds)
    print(
        f"An M6 on 500 stations, 100 s and {sum(len(sent) for _, sent in rounds):,} messages: "
        f"{sum(steps_s):.1f} CPU s, the slowest step {1000 * max(steps_s):.0f} ms, "
        f"{len({alert.id for alert in alerts})} alert, which ends at M{alerts[-1].magnitude}."
    )


def sequence(given):
    stations, sources = scatter_stations(200, *CENTRE, 400), earthquakes(140, 5, 160)
    alerts, _ = played(
        stations, rounds_of("sequence", stations, lambda: staggered(stations, sources, 140), given)
    )
    last = {alert.id: alert for alert in alerts}.values()
    standing = [alert for alert in last if alert.kind != "cancel"]
    found = sum(
        any(abs(a.time_ns - source.time_ns) < 2 * NS and error_km(a, source) < 20 for a in standing)
        for source in sources
    )
    print(
        f"An earthquake every 5 s: {found} of {len(sources)} alert, with {len(standing) - found} others "
        f"and {len(last) - len(standing)} cancels."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the node's messages between runs")
    arguments = parser.parse_args()
    one_earthquake(arguments)
    sequence(arguments)

"""The centre on simulated networks of many shapes, with its default settings.

The picks are simulated, not picked from waveforms. They travel through a crust that the centre does not know,
some are missed or carry the wrong phase, and every station makes false ones.
"""

import argparse
import gc
import math
import time
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.simulator import Earthquake, scatter_stations, truth
from larzeh.picks import Pick
from larzeh.seismology.geometry import distance_km, from_plane
from larzeh.seismology.travel_times import DEFAULT_LAYERS, Layer, TravelTimes
from larzeh.times import NS
from tests.support.simulated_messages import simulate_messages

START_NS = 1_767_225_600 * NS
TICK_NS = NS // 10


class Shape(NamedTuple):
    stations: int
    width_km: float
    away_km: float
    """From the network's middle to the epicentre."""
    depth_km: float = 10
    magnitude: float = 5.5
    second: tuple[float, float] | None = None
    """Another earthquake of that size: how much later, and how far from the first across the network."""


SHAPES = {
    "10 km wide": Shape(8, 10, 3, 6, 4.5),
    "100 km wide": Shape(20, 100, 30),
    "500 km wide": Shape(15, 500, 150, 15, 6.5),
    "200 stations": Shape(200, 400, 80),
    "10 km wide, source 30 km out": Shape(8, 10, 35),
    "60 km wide, source 70 km out": Shape(9, 60, 100, 25, 6.3),
    "200 km wide, source 150 km out": Shape(15, 200, 250, 20, 7),
    "100 km deep": Shape(15, 200, 50, 100, 6.5),
    "two at once, 160 km apart": Shape(40, 300, 80, second=(1, 160)),
    "a second 15 s later": Shape(20, 100, 20, magnitude=5, second=(15, 5)),
}


class Result(NamedTuple):
    """For each one found: errors in km and magnitude, whether its radius held it, and the alert's delay."""

    earthquakes: int
    found: list[tuple[float, float, bool, float]]
    extra_events: int
    extra_alerts: int
    slowest_s: float


def unknown_crust(rng: np.random.Generator) -> TravelTimes:
    """Up to 6% faster or slower, 25% thicker or thinner, with vp/vs up to 3% off."""
    speed, thickness, ratio = 1 + rng.uniform(-1, 1, 3) * (0.06, 0.25, 0.03)
    layers = []
    for layer in DEFAULT_LAYERS[:5]:
        scale = 1 + (speed - 1) / 3 if layer is DEFAULT_LAYERS[4] else speed
        layers.append(Layer(layer.depth_km * thickness, layer.vp_km_s * scale, layer.vs_km_s * scale * ratio))
    return TravelTimes(layers)


def trial(shape: Shape, seed: int) -> Result:
    rng = np.random.default_rng(seed)
    middle = (35.0, 52.0) if seed % 2 else (-38.0, 179.99)
    stations, travel = scatter_stations(shape.stations, *middle, shape.width_km, seed), unknown_crust(rng)
    bearing = rng.uniform(0, 2 * math.pi)
    earthquakes = [
        Earthquake(
            START_NS + round((20 + later_s) * NS),
            *from_plane(*middle, *(shape.away_km - back_km) * np.array([np.sin(bearing), np.cos(bearing)])),
            shape.depth_km,
            shape.magnitude,
        )
        for later_s, back_km in filter(None, [(0, 0), shape.second])
    ]
    seconds = 50 + (shape.away_km + shape.width_km / 2 + shape.depth_km) / 3.5
    faults = {"missed": 0.1, "swapped": 0.03, "false_per_hour": 20}
    sent = simulate_messages(stations, earthquakes, START_NS, seconds, travel=travel, seed=seed, **faults)
    centre, slowest_s = Centre(stations), 0.0
    gc.freeze()  # Or a step pays for a collection of all the simulated messages.
    for tick, batch in groupby(sent, lambda item: -(-item[0] // TICK_NS)):
        started = time.process_time()
        centre.handle([message for _, message in batch], tick * TICK_NS)
        slowest_s = max(slowest_s, time.process_time() - started)
    gc.unfreeze()

    events = centre.catalogue.events()
    alerts = {alert.id: alert for _, alert in reversed(centre.catalogue.alerts())}
    picks = [message for _, message in sent if isinstance(message, Pick) and message.status == "provisional"]
    found = []
    for earthquake in earthquakes:
        near = [event for event in events if _misfit_km(event, earthquake) < 80 + shape.away_km / 2]
        if near:
            events.remove(event := min(near, key=lambda event: _misfit_km(event, earthquake)))
            due_ns = {station.code: truth(earthquake, station, travel).p_ns for station in stations}
            picked_ns = sorted(
                p.time_ns for p in picks if abs(p.time_ns - due_ns[f"XX.{p.sensor.station}"]) < NS / 2
            )
            error_km = _error_km(event, earthquake)
            alert = alerts.pop(event.alert_id or event.id, None)
            delay_s = (alert.issued_ns - picked_ns[3]) / NS if alert else math.inf
            size_error = abs((event.magnitude or 0) - earthquake.magnitude)
            found.append((error_km, size_error, error_km <= event.uncertainty_km, delay_s))
    return Result(len(earthquakes), found, len(events), len(alerts), slowest_s)


def _error_km(event: Event | Alert, earthquake: Earthquake) -> float:
    return float(distance_km(event.latitude, event.longitude, earthquake.latitude, earthquake.longitude))


def _misfit_km(event: Event, earthquake: Earthquake) -> float:
    return _error_km(event, earthquake) + 6 * abs(event.time_ns - earthquake.time_ns) / NS


def report(names: list[str], trials: int) -> Iterator[str]:
    yield (
        "| network | found | extra events | extra alerts | error, km: median, worst | within its radius "
        "| magnitude error | alert after 4th P, s: median, worst | slowest step, CPU ms |"
    )
    yield "|---" * 9 + "|"
    for name in names:
        results = [trial(SHAPES[name], seed) for seed in range(trials)]
        errors_km, sizes, within, delays_s = np.array([row for r in results for row in r.found]).T
        cells = (
            name,
            f"{len(errors_km)} of {sum(r.earthquakes for r in results)}",
            sum(r.extra_events for r in results),
            sum(r.extra_alerts for r in results),
            f"{np.median(errors_km):.1f}, {errors_km.max():.1f}",
            f"{within.mean():.0%}",
            f"{np.median(sizes):.2f}",
            f"{np.median(delays_s):.1f}, {delays_s.max():.1f}",
            f"{1000 * max(r.slowest_s for r in results):.0f}",
        )
        yield f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--only", default="", help="the networks whose names hold this text")
    arguments = parser.parse_args()
    for line in report([name for name in SHAPES if arguments.only in name], arguments.trials):
        print(line, flush=True)

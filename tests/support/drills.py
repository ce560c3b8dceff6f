"""Simulated messages through a centre, shared by the tests here."""

import math
from itertools import groupby

from larzeh.network.alerts.forecast import intensities
from larzeh.network.messages.alert import Alert
from larzeh.network.simulator import Earthquake, scatter_stations
from larzeh.picks import Sensor
from larzeh.seismology.geometry import distance_km, from_plane
from larzeh.times import NS
from tests.support.simulated_messages import pick_messages, simulate_messages

START_NS = 1_767_225_600 * NS
MIDDLE = (35.0, 52.0)
STATIONS = scatter_stations(10, *MIDDLE, 80)


def at(seconds):
    return START_NS + round(seconds * NS)


def earthquake(east_km=10, north_km=5, seconds=10, magnitude=5.5, depth_km=10, middle=MIDDLE):
    return Earthquake(at(seconds), *from_plane(*middle, east_km, north_km), depth_km, magnitude)


def messages(earthquakes, seconds=40, stations=STATIONS, **faults):
    return simulate_messages(stations, earthquakes, START_NS, seconds, **faults)


def picks(times_s, peak_m=1e-3, snr=50, frequency_hz=6.0):
    """The messages of a P pick at each {station: time}."""
    return [
        item
        for station, time_s in times_s.items()
        for item in pick_messages(
            Sensor(*station.code.split("."), "", "HN"), "P", at(time_s), peak_m, snr, frequency_hz
        )
    ]


def play(centre, sent, tick_ns=NS // 4):
    """Hand the messages over as they fall due, and give all that the centre said."""
    ticks = groupby(sorted(sent, key=lambda item: item[0]), lambda item: -(-item[0] // tick_ns))
    return [news for tick, due in ticks for news in centre.handle([m for _, m in due], tick * tick_ns)]


def alerts(news):
    return [message for message in news if isinstance(message, Alert)]


def error_km(event, source):
    return distance_km(event.latitude, event.longitude, source.latitude, source.longitude)


def intensity_at(alert, latitude, longitude):
    """The intensity that an alert forecasts for a place, to one decimal, or None if it has none there."""
    value = float(intensities(alert, latitude, longitude))
    return None if math.isnan(value) else round(value, 1)

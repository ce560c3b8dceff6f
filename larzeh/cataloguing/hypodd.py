"""The station and phase files of ph2dt, which prepares hypoDD's input."""

from __future__ import annotations

import cmath
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from larzeh.cataloguing.association.network import SensorSite
from larzeh.seismology.geometry import azimuth_deg, distance_km
from larzeh.seismology.records import Earthquake, Origin, Phase
from larzeh.times import NS, to_datetime
from larzeh.waveforms.stations import Stations

_LABEL_CHARS = 7
_MAX_ERROR = 99.99
"""ph2dt writes a larger one as asterisks, which hypoDD cannot read."""

Labels = dict[str, dict[SensorSite, str]]
"""For each NET.STA, a label for each place where it has had a sensor."""


def labels(sites: Iterable[SensorSite]) -> Labels:
    """Labels that differ within the characters that hypoDD reads: the stations' codes, where those do."""
    names = {site: re.sub(r"[^A-Za-z0-9_.-]", "_", site.code).partition(".") for site in sorted(sites)}
    uses = Counter(station for _, _, station in names.values())
    taken = {station for station, count in uses.items() if count == 1 and 0 < len(station) <= _LABEL_CHARS}
    found: Labels = defaultdict(dict)
    for site, (network, _, station) in names.items():
        if not (uses[station] == 1 and station in taken):
            numbered = (f"{station}_{number}" for number in itertools.count(2))
            choices = (each[-_LABEL_CHARS:] for each in itertools.chain([network + station], numbered))
            station = next(each for each in choices if each and each not in taken)
            taken.add(station)
        found[site.code][site] = station
    return dict(found)


def station_lines(labelled: Labels) -> str:
    return "".join(
        f"{label:<7} {site.latitude:9.5f} {site.longitude:10.5f} {site.elevation_m:6.0f}\n"
        for sites in labelled.values()
        for site, label in sites.items()
    )


def event_lines(
    earthquake: Earthquake, number: int, labelled: Labels, stations: Stations | None = None
) -> str:
    """An earthquake's header and its picks. `stations` tell apart sensors that lie one above another."""
    origin, magnitude = earthquake.origin, earthquake.magnitude
    origin_ns = round(origin.time_ns, -7)
    time = to_datetime(origin_ns)
    errors = origin.major_error_km, origin.depth_error_km, origin.rms_s
    lines = [
        f"# {time:%Y %m %d %H %M} {time.second + time.microsecond / 1e6:5.2f} {origin.latitude:8.4f} "
        f"{origin.longitude:9.4f} {origin.depth_km:7.2f} {math.nan if magnitude is None else magnitude:5.2f} "
        + "".join(f"{0 if math.isnan(error) else min(error, _MAX_ERROR):5.2f} " for error in errors)
        + f"{number:9}"
    ]
    # hypoDD takes one P and one S at a station, as first arrivals.
    first: dict[tuple[str, str], Phase] = {}
    for phase in sorted(earthquake.phases, key=lambda phase: phase.pick.time_ns):
        if sites := labelled.get(phase.station):
            first.setdefault((_label(phase, origin, sites, stations), phase.pick.phase), phase)
    # An arrival's weight is an inverse variance, and hypoDD's is an inverse error.
    for (label, wave), (pick, _, arrival) in first.items():
        weight = 1 if math.isnan(arrival.weight) else math.sqrt(arrival.weight)
        lines.append(f"{label:<7} {(pick.time_ns - origin_ns) / NS:8.3f} {weight:5.3f} {wave}")
    return "\n".join(lines) + "\n"


def _label(phase: Phase, origin: Origin, sites: dict[SensorSite, str], stations: Stations | None) -> str:
    """The label of the place at the arrival's distance and azimuth."""
    if len(sites) == 1:
        return next(iter(sites.values()))
    arrival, pick = phase.arrival, phase.pick
    sensor = stations and stations.sensor_at(phase.station, pick.time_ns, *pick.sensor[2:])

    def misfit(site: SensorSite) -> tuple[float, float]:
        path = origin.latitude, origin.longitude, site.latitude, site.longitude
        turn = math.radians(azimuth_deg(*path) - arrival.azimuth_deg)
        apart_km = abs(cmath.rect(float(distance_km(*path)), turn) - arrival.distance_km)
        return apart_km, abs(site.elevation_m - sensor.elevation_m) if sensor else 0

    return sites[min(sites, key=misfit)]

"""The distances and arrival times from an origin to stations, remembered for the recent origins."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.locating import Hypocentre
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.travel_times import DEPTH_STEP_KM, MAX_DEPTH_KM, MAX_DISTANCE_KM, TravelTimes
from larzeh.signal.compiled import compiled
from larzeh.waveforms.stations import Station


class Paths(NamedTuple):
    """For each of some stations: its distance from an origin, and when P and S arrive."""

    distance_km: Sequence[float]
    p_s: Sequence[float]
    s_s: Sequence[float]


def paths(travel: TravelTimes, origin: Hypocentre, stations: Sequence[Station]) -> Paths:
    if not stations:
        return Paths((), (), ())
    known = _known_paths(travel, origin)
    try:
        found = [known[station.code] for station in stations]
    except KeyError:
        new = {station.code: station for station in stations if station.code not in known}
        places = [(s.latitude, s.longitude, *_delays_s(travel, s.elevation_m)) for s in new.values()]
        rows = _trace(np.array(origin, float), np.array(places, float), travel.table)
        known.update(zip(new, rows.tolist(), strict=True))
        found = [known[station.code] for station in stations]
    return Paths(*zip(*found, strict=True))


@lru_cache(maxsize=128)
def _known_paths(travel: TravelTimes, origin: Hypocentre) -> dict[str, list[float]]:
    return {}


@lru_cache(maxsize=8192)
def _delays_s(travel: TravelTimes, elevation_m: float) -> list[float]:
    return travel.station_delays_s(elevation_m).tolist()


@compiled
def _trace(origin: Any, places: Any, table: Any) -> Any:
    """Give what `distance_km` and `TravelTimes.seconds` would, without NumPy's cost for each call."""
    rows = np.empty((len(places), 3))
    start, level = math.radians(origin[1]), min(max(origin[3], 0), MAX_DEPTH_KM) / DEPTH_STEP_KM
    row = int(level)
    for i in range(len(places)):
        end, across = math.radians(places[i, 0]), math.sin(math.radians(places[i, 1] - origin[2]) / 2) ** 2
        haversine = math.sin((end - start) / 2) ** 2 + math.cos(start) * math.cos(end) * across
        rows[i, 0] = away_km = 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))
        column = int(min(away_km, MAX_DISTANCE_KM - 1))
        for phase in range(2):
            above, below = table[phase, row, column:], table[phase, row + 1, column:]
            near_s = above[0] + (level - row) * (below[0] - above[0])
            far_s = above[1] + (level - row) * (below[1] - above[1])
            seconds = near_s + (away_km - column) * (far_s - near_s) + places[i, 2 + phase]
            rows[i, 1 + phase] = origin[0] + seconds
    return rows

"""The distances and arrival times from an origin to stations, remembered for the recent origins."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.locating import Hypocentre
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.travel_times import TravelTimes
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
        found = [known[station.code, station.elevation_m] for station in stations]
    except KeyError:
        new = {key: s for s in stations if (key := (s.code, s.elevation_m)) not in known}
        places = np.array([(each.latitude, each.longitude) for each in new.values()], float)
        away_km = _distances_km(float(origin.latitude), float(origin.longitude), places)
        sensors = np.array([_sensor(travel, elevation_m) for _, elevation_m in new])
        times_s = (
            origin.time_s + travel.times(away_km, np.array([origin.depth_km], float), sensors)[0, ..., 0]
        )
        known.update(zip(new, np.concatenate([away_km, times_s], axis=1).tolist(), strict=True))
        found = [known[station.code, station.elevation_m] for station in stations]
    return Paths(*zip(*found, strict=True))


@lru_cache(maxsize=128)
def _known_paths(travel: TravelTimes, origin: Hypocentre) -> dict[tuple[str, float], list[float]]:
    return {}


@lru_cache(maxsize=8192)
def _sensor(travel: TravelTimes, elevation_m: float) -> Any:
    return travel.sensors([elevation_m])


@compiled
def _distances_km(latitude: float, longitude: float, places: Any) -> Any:
    """Give what `distance_km` would, as a column, without NumPy's cost for each call."""
    away_km, start = np.empty((len(places), 1)), math.radians(latitude)
    for i in range(len(places)):
        end, across = math.radians(places[i, 0]), math.sin(math.radians(places[i, 1] - longitude) / 2) ** 2
        haversine = math.sin((end - start) / 2) ** 2 + math.cos(start) * math.cos(end) * across
        away_km[i, 0] = 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))
    return away_km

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
        known.update(zip(new, path_table(travel, [origin], list(new.values()))[..., 0].tolist(), strict=True))
        found = [known[station.code, station.elevation_m] for station in stations]
    return Paths(*zip(*found, strict=True))


def path_table(travel: TravelTimes, origins: Sequence[Hypocentre], stations: Sequence[Station]) -> Any:
    """The same for many origins at once, as (stations, the three fields of `Paths`, origins)."""
    sources = np.array(
        [(each.time_s, each.depth_km, each.latitude, each.longitude) for each in origins], float
    )
    times_s, depths_km = sources.T[:2].copy()
    away_km = _distances_km(sources, np.array([(each.latitude, each.longitude) for each in stations], float))
    sensors = np.array([_sensor(travel, each.elevation_m) for each in stations])
    return np.concatenate([away_km[:, None], times_s + travel.times(away_km, depths_km, sensors)[0]], axis=1)


@lru_cache(maxsize=128)
def _known_paths(travel: TravelTimes, origin: Hypocentre) -> dict[tuple[str, float], list[float]]:
    return {}


@lru_cache(maxsize=8192)
def _sensor(travel: TravelTimes, elevation_m: float) -> Any:
    return travel.sensors([elevation_m])


@compiled
def _distances_km(sources: Any, places: Any) -> Any:
    """Give what `distance_km` would, with a column for each source, without NumPy's cost for each call."""
    away_km = np.empty((len(places), len(sources)))
    for c in range(len(sources)):
        start, longitude = math.radians(sources[c, 2]), sources[c, 3]
        for i in range(len(places)):
            end = math.radians(places[i, 0])
            across = math.sin(math.radians(places[i, 1] - longitude) / 2) ** 2
            haversine = math.sin((end - start) / 2) ** 2 + math.cos(start) * math.cos(end) * across
            away_km[i, c] = 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))
    return away_km

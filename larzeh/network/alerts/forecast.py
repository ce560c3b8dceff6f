"""Reads an alert's forecast: the intensity at any place, the S wave's arrival, and the area that shakes.

Everything here needs only the alert, so a page, a destination and CAP all get the same answer.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.alerts.intensity import MAX_INTENSITY, MIN_INTENSITY, intensity
from larzeh.network.messages.alert import Alert, Forecast, Observation, Place
from larzeh.seismology.geometry import distance_km, from_plane, to_plane_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS

CURVE_KM = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 45.0, 70.0, 100.0, 150.0, 220.0, 330.0, 500.0, 1000.0, 2000.0)
CORRECTION_KM = 20.0
"""A station's correction falls by a factor of e over this distance. It is part of the alert format."""
NEARBY_KM = 30.0
"""How far an observation's `nearby` intensity reaches, as in PLUM. It is part of the alert format."""
_MAX_STEPS = 8


class Site(NamedTuple):
    """A named place for which each alert has a forecast."""

    name: str
    latitude: float
    longitude: float
    site_term: float = 0.0
    """How much harder than average ground it shakes, in units of intensity."""


class Circle(NamedTuple):
    latitude: float
    longitude: float
    radius_km: float


def curve(alert: Alert) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Epicentral distances and the intensity at each. Both are empty for an alert with no magnitude."""
    if alert.curve_km or alert.magnitude is None:
        return alert.curve_km, alert.curve_intensity
    # Alerts that were stored before they carried a curve.
    return CURVE_KM, tuple(intensity(alert.magnitude, np.hypot(CURVE_KM, alert.depth_km)).tolist())


def from_line_km(ends: Sequence[Any], latitudes: Any, longitudes: Any) -> Any:
    """The distance from a place, or from the nearest point of the line between two."""
    start = ends[0].latitude, ends[0].longitude
    if len(ends) == 1:
        return distance_km(*start, latitudes, longitudes)
    east_km, north_km = to_plane_km(*start, latitudes, longitudes)
    end_east_km, end_north_km = to_plane_km(*start, ends[1].latitude, ends[1].longitude)
    along = (east_km * end_east_km + north_km * end_north_km) / (end_east_km**2 + end_north_km**2 + 1e-9)
    share = np.clip(along, 0, 1)
    return np.hypot(east_km - share * end_east_km, north_km - share * end_north_km)


def intensities(alert: Alert, latitudes: Any, longitudes: Any) -> Any:
    """The forecast on average ground at each place of two arrays, and NaN where the alert has none."""
    latitudes, longitudes = np.asarray(latitudes, float), np.asarray(longitudes, float)
    ends, distances_km, levels = _source(alert)
    away_km = from_line_km(ends, latitudes, longitudes)
    values = np.full(away_km.shape, np.nan)
    if levels:
        values = np.interp(away_km, distances_km, levels)
        if len(levels) > 1:
            slope = (levels[-1] - levels[-2]) / (distances_km[-1] - distances_km[-2])
            values = values + slope * np.maximum(away_km - distances_km[-1], 0)
    if alert.observations:
        table = np.array(
            [(o.latitude, o.longitude, o.correction, o.nearby) for o in alert.observations], float
        )
        apart_km = distance_km(latitudes[..., None], longitudes[..., None], table[:, 0], table[:, 1])
        values = values + np.exp(-apart_km / CORRECTION_KM) @ table[:, 2]
        values = np.fmax(
            values, np.fmax.reduce(np.where(apart_km <= NEARBY_KM, table[:, 3], np.nan), axis=-1)
        )
    return np.clip(values, MIN_INTENSITY, MAX_INTENSITY)


def max_intensity(alert: Alert) -> float | None:
    """The highest intensity that an alert forecasts anywhere. It lies at the epicentre or at a station."""
    return _with_site_term(float(np.fmax.reduce(intensities(alert, *_peaks(alert)))), 0.0)


def forecast_change(alert: Alert, last: Alert) -> float:
    """The largest difference in intensity between two alerts' forecasts, at their epicentres and stations."""
    places = [one + other for one, other in zip(_peaks(alert), _peaks(last), strict=True)]
    new, old = (np.nan_to_num(intensities(each, *places), nan=MIN_INTENSITY) for each in (alert, last))
    return round(float(np.abs(new - old).max()), 2)


def area(alert: Alert, least: float) -> list[Circle]:
    """Circles that together cover the places where the forecast reaches the intensity `least`."""
    radii_km = np.concatenate([np.arange(0, 100, 2.0), np.geomspace(100, CURVE_KM[-1], 60)])
    circles = []
    ends, distances_km, levels = _source(alert)
    if levels and (reached := radii_km[np.interp(radii_km, distances_km, levels) >= least]).size:
        circles += _along(ends, float(reached.max()) + 2)
    latitudes, longitudes = (values[1:] for values in _peaks(alert))
    for latitude, longitude, value in zip(
        latitudes, longitudes, intensities(alert, latitudes, longitudes), strict=True
    ):
        inside = any(distance_km(latitude, longitude, *c[:2]) + NEARBY_KM <= c.radius_km for c in circles)
        if value >= least and not inside:
            circles.append(Circle(latitude, longitude, NEARBY_KM))
    return circles


def forecasts(sites: Sequence[Site], alert: Alert, travel: TravelTimes, now_ns: int) -> tuple[Forecast, ...]:
    """What each named site should expect, with the seconds to the S wave counted from `now_ns`."""
    if not sites:
        return ()
    latitudes, longitudes = np.array([(site.latitude, site.longitude) for site in sites]).T
    away_km = distance_km(alert.latitude, alert.longitude, latitudes, longitudes)
    arrivals_ns = [
        alert.time_ns + round(s * 1000) * 10**6 for s in travel.seconds("S", away_km, alert.depth_km).tolist()
    ]
    levels = intensities(alert, latitudes, longitudes).tolist()
    return tuple(
        Forecast(
            *site[:3],
            round(km, 1),
            at_ns,
            round((at_ns - now_ns) / NS, 1),
            _with_site_term(level, site.site_term),
        )
        for site, km, at_ns, level in zip(sites, away_km.tolist(), arrivals_ns, levels, strict=True)
    )


def _source(alert: Alert) -> tuple[Sequence[Alert | Place], Sequence[float], Sequence[float]]:
    """The rupture's ends or the epicentre, with distances from there and the intensity at each."""
    return (
        (alert.rupture, alert.curve_km, alert.rupture_intensity)
        if alert.rupture
        else ((alert,), *curve(alert))
    )


def _along(ends: Sequence[Alert | Place], reach_km: float) -> list[Circle]:
    """Circles that cover all that lies within a distance of a place or a line."""
    start = ends[0].latitude, ends[0].longitude
    east_km, north_km = to_plane_km(*start, ends[-1].latitude, ends[-1].longitude)
    steps = min(math.ceil(math.hypot(east_km, north_km) / reach_km), _MAX_STEPS)
    if not steps:
        return [Circle(*start, round(reach_km, 1))]
    radius_km = round(math.hypot(reach_km, math.hypot(east_km, north_km) / steps / 2), 1)
    shares = np.linspace(0, 1, steps + 1)
    return [Circle(*from_plane(*start, share * east_km, share * north_km), radius_km) for share in shares]


def _peaks(alert: Alert) -> tuple[list[float], list[float]]:
    places: tuple[Alert | Observation, ...] = (alert, *alert.observations)
    return [place.latitude for place in places], [place.longitude for place in places]


def _with_site_term(value: float, site_term: float) -> float | None:
    return None if math.isnan(value) else round(min(max(value + site_term, MIN_INTENSITY), MAX_INTENSITY), 1)

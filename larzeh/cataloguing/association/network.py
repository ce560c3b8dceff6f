"""The stations of a span, the times predicted at them, and how far those may be trusted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.cataloguing.association.thresholds import Thresholds
from larzeh.seismology.least_squares import Floats, Hypocentres, Rays, arcs_km, unit_vectors

Indices = NDArray[np.intp]

# Four stations fix a hypocentre, so the distance to the fourth is the scale on which it is resolved.
_SCALE_RANK = 4
_MIN_SCALE_KM = 0.2
# Earthquakes within this share of that scale have much the same paths, and this many make a cluster.
_CLUSTER_WIDTH, _CLUSTER_EVENTS = 0.5, 2.0
_DISTANCE_LIMITS_KM = 50.0, 500.0


class Site(NamedTuple):
    """Where a station stood."""

    code: str
    latitude: float
    longitude: float
    elevation_m: float


class Correction(NamedTuple):
    delay_s: float = 0.0
    picks: int = 0
    variance_left: float = 1.0
    """The share of the velocity model's error that remains, for earthquakes like those that it came from."""


@dataclass(frozen=True)
class Calibration:
    """What a first pass over the picks taught."""

    corrections: Mapping[tuple[str, str], Correction] = field(default_factory=dict)
    """By station code and phase."""
    hypocentres: Sequence[tuple[float, float, float]] = ()
    """The latitude, longitude and depth below the datum of the earthquakes that they came from."""
    model_variance: float = 1.0
    """The velocity model's error with no corrections, as a share of what the thresholds allow for."""


class Network:
    """Arrays by station have the shape (stations,), and those by phase too (P and S, stations)."""

    def __init__(
        self, sites: Sequence[Site], rays: Rays, thresholds: Thresholds, calibration: Calibration
    ) -> None:
        self.sites, self.rays, self.thresholds, self.calibration = sites, rays, thresholds, calibration
        latitudes, longitudes, elevations_m = np.array([site[1:] for site in sites]).T
        self.vectors = unit_vectors(latitudes, longitudes)
        self.height_km = elevations_m / 1000 - rays.datum_km
        terms = np.array(
            [[calibration.corrections.get((s.code, phase), Correction()) for s in sites] for phase in "PS"]
        )
        self._delay_s, self._variance_left = terms[..., 0], terms[..., 2]
        known = np.array(calibration.hypocentres).reshape(-1, 3)
        self._known_vectors, self._known_depth_km = unit_vectors(known[:, 0], known[:, 1]), known[:, 2]

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def width_km(self) -> float:
        return float(arcs_km(self.vectors, self.vectors).max())

    @property
    def max_distance_km(self) -> float:
        return self.thresholds.max_distance_km or float(np.clip(self.width_km, *_DISTANCE_LIMITS_KM))

    def nearest(self, vectors: Floats, count: int) -> tuple[Indices, Floats]:
        """The stations nearest to each place, in order, and their distances."""
        distance_km = arcs_km(vectors, self.vectors)
        stations = np.argsort(distance_km, axis=1, kind="stable")[:, : max(count, _SCALE_RANK)]
        return stations, np.take_along_axis(distance_km, stations, axis=1)

    def scale_km(self, sorted_distance_km: Floats, depth_km: Floats) -> Floats:
        """The distance from each hypocentre to its fourth station."""
        fourth_km = sorted_distance_km[:, min(_SCALE_RANK, len(self)) - 1]
        return np.maximum(np.hypot(fourth_km, depth_km), _MIN_SCALE_KM)

    def hypocentres(
        self, vectors: Floats, depth_km: Floats, time_s: Floats, stations: Indices
    ) -> Hypocentres:
        return Hypocentres(
            self.rays, vectors, depth_km, time_s, self.vectors[stations], self.height_km[stations]
        )

    def delay_s(self, stations: Indices) -> Floats:
        """The station corrections, of shape (earthquakes, P and S, stations)."""
        return self._delay_s[:, stations].swapaxes(0, 1)

    def clustering(self, vectors: Floats, depth_km: Floats, scale_km: Floats) -> Floats:
        """From 0 far from the earthquakes of the first pass to 1 among many of them."""
        if not len(self._known_depth_km):
            return np.zeros(len(vectors))
        squares = arcs_km(vectors, self._known_vectors) ** 2 + (depth_km[:, None] - self._known_depth_km) ** 2
        near = np.exp(-squares / (2 * (_CLUSTER_WIDTH * scale_km[:, None]) ** 2)).sum(axis=1)
        return near / (near + _CLUSTER_EVENTS)

    def model_variance(self, travel_s: Floats) -> Floats:
        """The velocity model's error in s², with no station corrections."""
        limits, travel_s = self.thresholds, np.abs(travel_s)
        return travel_s * (limits.scatter_s_per_root_s**2 + limits.speed_error**2 * travel_s)

    def variance_left(self, stations: Indices, clustering: Floats) -> Floats:
        """The share of that error which the corrections leave."""
        return 1 - clustering[:, None, None] * (1 - self._variance_left[:, stations].swapaxes(0, 1))

"""The stations of a span, the times predicted at them, and how far those may be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.least_squares import Floats, Hypocentres, arcs_km, unit_vectors
from larzeh.seismology.likelihoods import DEPTH_SPREAD_KM, density, depth_prior
from larzeh.seismology.travel_times import Layer, Slowing, TravelTimes

Indices = NDArray[np.intp]

# Four stations fix a hypocentre, so the distance to the fourth is the scale on which it is resolved.
_SCALE_RANK = 4
_MIN_SCALE_KM = 0.02
# Earthquakes within this share of that scale have much the same paths, and this many make a cluster.
_CLUSTER_WIDTH, _CLUSTER_EVENTS = 0.5, 2.0
# The depths of so many neighbours, each spread over this share of the scale, add to the usual depths, which
# count as so many more.
_DEPTH_NEIGHBOURS, _DEPTH_WIDTH, _USUAL_EVENTS = 20, 0.1, 2.0
_DISTANCE_LIMITS_KM = 50.0, 500.0
_LEVEL_LIMITS_KM = 0.1, 1.0
_SMALL_NETWORK_KM = 12.0
SPEEDS = len(Slowing._fields)


class SensorSite(NamedTuple):
    """Where a sensor stood."""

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
    """The latitude, longitude and depth of the earthquakes that they came from."""
    slowing: Slowing = Slowing()  # noqa: RUF009 (it is a tuple)
    pick_variance: float = 1.0
    path_variance: float = 1.0
    """The errors that remain, of picks that state none and of the model, as shares of the thresholds'."""
    foreign_variance: float = 0.0
    """What adds to the model's share far from those earthquakes, where the corrections may not hold."""
    draws: Sequence[Sequence[float]] = ()
    """Likely errors of the slowing, and of each site's P and then S correction. A row's norm is its sigma."""


class Network:
    """Arrays by station have the shape (stations,), and those by wave too (waves, stations).

    The waves are P and S of the first arrival, and then of each branch that picks name. Two more follow, Pg
    and Sg where they are not the first, for picks that name no branch.
    """

    def __init__(
        self,
        sites: Sequence[SensorSite],
        layers: Sequence[Layer],
        branches: Sequence[str],
        thresholds: SearchThresholds,
        calibration: Calibration,
    ) -> None:
        self.sites, self.thresholds, self.calibration = sites, thresholds, calibration
        self._layers, self._named = layers, branches
        self.branches, self.named_waves = ("", *branches, "g"), 2 + 2 * len(branches)
        latitudes, longitudes, elevations_m = np.array([site[1:] for site in sites]).T
        self.vectors, self.depth_km = unit_vectors(latitudes, longitudes), elevations_m / -1000
        self._tree, self._usual_km = KDTree(self.vectors), np.median(self.depth_km)
        self.width_km = width_km(sites)
        self.max_distance_km = thresholds.max_distance_km or float(
            np.clip(self.width_km, *_DISTANCE_LIMITS_KM)
        )
        self.travel = self.slowed(calibration.slowing)
        self.sensors = self.travel.sensors(elevations_m)
        self.top_km = min(self.travel.top_km, self.depth_km.min())
        """No source is higher."""
        terms = [
            [calibration.corrections.get((s.code, phase), Correction()) for s in sites] for phase in "PS"
        ]
        self._delay_s, _, self._variance_left = np.tile(
            np.transpose(terms, (2, 0, 1)), (len(self.branches), 1)
        )
        known = np.array(calibration.hypocentres).reshape(-1, 3)
        self._known_vectors, self._known_depth_km = unit_vectors(known[:, 0], known[:, 1]), known[:, 2]

    def __len__(self) -> int:
        return len(self.sites)

    def with_calibration(self, calibration: Calibration) -> Network:
        return Network(self.sites, self._layers, self._named, self.thresholds, calibration)

    def slowed(self, slowing: Slowing) -> TravelTimes:
        """Travel times to these sensors, whose depths are resolved the finer the smaller the network is."""
        step_km = np.clip(self.width_km / 15, *_LEVEL_LIMITS_KM)
        high_km, low_km = self.depth_km.min(), self.depth_km.max()
        levels_km = tuple(np.linspace(high_km, low_km, math.ceil((low_km - high_km) / step_km) + 1).tolist())
        reach_km = max(1.5 * (self.width_km + self.max_distance_km), _DISTANCE_LIMITS_KM[0])
        travel = TravelTimes(self._layers, self.branches, levels_km, reach_km, slowing)
        travel.sensors(-1000 * self.depth_km)
        return travel

    def nearest(self, vectors: Floats, count: int) -> tuple[Indices, Floats]:
        """The stations nearest to each place, in order, and their distances."""
        chords, stations = self._tree.query(vectors, range(1, min(max(count, _SCALE_RANK), len(self)) + 1))
        return stations, 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))

    def scale_km(self, sorted_distance_km: Floats, depth_km: Floats) -> Floats:
        """The distance from each hypocentre to its fourth station."""
        fourth_km = sorted_distance_km[:, min(_SCALE_RANK, len(self)) - 1]
        return np.maximum(np.hypot(fourth_km, depth_km - self._usual_km), _MIN_SCALE_KM)

    def hypocentres(
        self, vectors: Floats, depth_km: Floats, time_s: Floats, stations: Indices, waves: int
    ) -> Hypocentres:
        places = self.vectors[stations], self.sensors[stations]
        return Hypocentres(self.travel, waves, vectors, depth_km, time_s, *places, self.top_km)

    def delay_s(self, stations: Indices, waves: int) -> Floats:
        """The station corrections, of shape (earthquakes, waves, stations)."""
        return self._delay_s[:waves, stations].swapaxes(0, 1)

    def clustering(self, vectors: Floats, depth_km: Floats, scale_km: Floats, less: int = 0) -> Floats:
        """From 0 far from the earthquakes of the first pass to 1 among many of them, `less` their own."""
        if not len(self._known_depth_km):
            return np.zeros(len(vectors))
        squares = arcs_km(vectors, self._known_vectors) ** 2 + (depth_km[:, None] - self._known_depth_km) ** 2
        near = np.exp(-squares / (2 * (_CLUSTER_WIDTH * scale_km[:, None]) ** 2)).sum(axis=1)
        near = np.maximum(near - less, 0)
        return near / (near + _CLUSTER_EVENTS)

    def depth_odds(self, fit: Hypocentres, scale_km: Floats, depths_km: Floats) -> Floats:
        """How common earthquakes are at depths of shape (depths, earthquakes), up to a factor for each.

        Those of the first pass nearby count, but for the very nearest, which may be the earthquake itself.
        """
        odds = _USUAL_EVENTS * depth_prior(depths_km) / (2 * DEPTH_SPREAD_KM)
        if len(self._known_depth_km) < 2:
            return odds
        apart_km, width_km = arcs_km(fit.vectors, self._known_vectors), _DEPTH_WIDTH * scale_km
        itself = np.hypot(apart_km, fit.depth_km[:, None] - self._known_depth_km).argmin(axis=1)
        rows = np.arange(len(apart_km))
        apart_km[rows, itself] = np.inf
        for other in apart_km.argsort(axis=1)[:, :_DEPTH_NEIGHBOURS].T:
            nearness = np.exp(-0.5 * (apart_km[rows, other] / scale_km) ** 2)
            odds += nearness * density(depths_km - self._known_depth_km[other], width_km)
        return odds

    def model_variance(self, travel_s: Floats) -> Floats:
        """The velocity model's error in s², with no station corrections."""
        # Along a path of under a second, the structure's errors have yet to cancel.
        scatter = self.thresholds.scatter_s_per_root_s**2 * np.minimum(travel_s, 1)
        return travel_s * (scatter + self.thresholds.speed_error**2 * travel_s)

    def variance_left(self, stations: Indices, waves: int, clustering: Floats) -> Floats:
        """The share of that error which the corrections leave."""
        return 1 - clustering[:, None, None] * (1 - self._variance_left[:waves, stations].swapaxes(0, 1))

    @property
    def slowing_errors(self) -> Floats:
        return self.thresholds.crust_error * np.array([1, 1 / 3, 1 / 3, 4])

    @property
    def least_error_s(self) -> Floats:
        """For P and S, the least error that the search takes a pick to have. It is less in a mine."""
        return np.multiply(self.thresholds.pick_error_s, min(1, self.width_km / _SMALL_NETWORK_KM))


def width_km(sites: Sequence[SensorSite]) -> float:
    """About the longest distance between two sensors: that from the outermost to the one furthest from it."""
    latitudes, longitudes, elevations_m = np.array([site[1:] for site in sites]).T
    points_km = unit_vectors(latitudes, longitudes) * (EARTH_RADIUS_KM + elevations_m[:, None] / 1000)
    outermost = np.linalg.norm(points_km - points_km.mean(axis=0), axis=1).argmax()
    return max(float(np.linalg.norm(points_km - points_km[outermost], axis=1).max()), _MIN_SCALE_KM)

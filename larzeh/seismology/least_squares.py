"""Locates many earthquakes at once by damped, reweighted least squares.

Every array has the earthquakes on its first axis. A place is a unit vector from the Earth's centre, which
needs no care at the date line or the poles.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.likelihoods import USUAL_DEPTH_KM, depth_weight
from larzeh.seismology.travel_times import MAX_DEPTH_KM, TravelTimes

Floats = NDArray[np.float64]

_TINY_KM = 1e-5


def unit_vectors(latitude: Any, longitude: Any) -> Floats:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def coordinates(vectors: Floats) -> tuple[Floats, Floats]:
    """Latitudes and longitudes."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def arcs_km(vectors: Floats, others: Floats) -> Floats:
    """The distance from each of the first places to each of the others."""
    cosines = sum(vectors[:, None, axis] * others[None, :, axis] for axis in range(3))
    return EARTH_RADIUS_KM * np.arccos(np.clip(cosines, -1, 1))


def moved(vectors: Floats, east_km: Floats, north_km: Floats) -> Floats:
    east, north = _directions(vectors)
    arc = np.hypot(east_km, north_km)[:, None] / EARTH_RADIUS_KM
    along = (east_km[:, None] * east + north_km[:, None] * north) / EARTH_RADIUS_KM
    return np.cos(arc) * vectors + np.sinc(arc / np.pi) * along


def _directions(vectors: Floats) -> tuple[Floats, Floats]:
    longitude = np.arctan2(vectors[:, 1], vectors[:, 0])
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=1)
    return east, np.cross(vectors, east)


class Hypocentres:
    """Trial hypocentres, each with its own stations, which `step` moves towards their picks.

    Each works on a map that keeps distances and bearings from where it started, and stays below `top_km`.
    Arrays by pick have the shape (earthquakes, waves, stations). No array is changed in place, so a shallow
    copy moves apart from its original.
    """

    def __init__(
        self,
        travel: TravelTimes,
        waves: int,
        vectors: Floats,
        depth_km: Floats,
        time_s: Floats,
        station_vectors: Floats,
        sensors: Floats,
        top_km: Floats | float,
    ) -> None:
        self._travel, self._waves, self._start = travel, waves, vectors
        self._sensors = sensors.swapaxes(0, 1).copy()
        self.depth_km, self.time_s, self.top_km = depth_km.copy(), time_s, top_km
        east, north, up = (
            (station_vectors * axis[:, None]).sum(axis=2) for axis in (*_directions(vectors), vectors)
        )
        sine = np.maximum(np.hypot(east, north), 1e-12)
        scale_km = EARTH_RADIUS_KM * np.arctan2(sine, up) / sine
        self._stations_km = np.stack([east * scale_km, north * scale_km])
        self._offset_km = np.zeros((2, len(vectors)))
        self._predict()

    @property
    def vectors(self) -> Floats:
        return moved(self._start, *self._offset_km)

    def step(
        self, residual_s: Floats, weight: Floats, reach_km: Floats, depth_km: Floats | None = None
    ) -> None:
        """Move by one Gauss-Newton step of at most `reach_km`, to the best depth or to the one given.

        Residuals are observed less predicted.
        """
        weighted, sides = self.weighted(weight), np.zeros((len(weight), 4, 2))
        sides[..., :1] = weighted @ residual_s.reshape(len(residual_s), -1, 1)
        sides[:, 2, 0] -= depth_weight(self.depth_km) * (self.depth_km - USUAL_DEPTH_KM)
        sides[:, 2, 1] = 1
        change, with_depth = np.moveaxis(np.linalg.solve(self.precision(weighted, reach_km), sides), -1, 0)
        length_km = np.sqrt((change[:, :3] ** 2).sum(axis=1))
        change *= np.minimum(1, reach_km / np.maximum(length_km, _TINY_KM))[:, None]
        if depth_km is None:
            # The top is approached by halves: level with the sensors, no time depends on depth.
            depth_km = np.clip(self.depth_km + change[:, 2], (self.depth_km + self.top_km) / 2, MAX_DEPTH_KM)
        change += with_depth * ((depth_km - self.depth_km - change[:, 2]) / with_depth[:, 2])[:, None]
        self._offset_km = self._offset_km + change[:, :2].T
        self.depth_km, self.time_s = depth_km, self.time_s + change[:, 3]
        self._predict()

    def weighted(self, weight: Floats) -> Floats:
        """The change of each time with east, north, depth and origin time, times its weight."""
        return self.jacobian * weight.reshape(len(weight), 1, -1)

    def precision(self, weighted: Floats, reach_km: Floats) -> Floats:
        """The inverse covariance of those four. No error is taken to pass `reach_km`."""
        precision = weighted @ self.jacobian.transpose(0, 2, 1)
        for axis in range(4):
            precision[:, axis, axis] += 1 / reach_km**2
        precision[:, 2, 2] += depth_weight(self.depth_km)
        return precision

    def times_in(self, travel: TravelTimes, values: int = 1) -> Floats:
        found = travel.times(self.distance_km.T.copy(), self.depth_km, self._sensors, self._waves, values)
        return found.swapaxes(1, 3).copy()

    def _predict(self) -> None:
        self.east_km, self.north_km = self._stations_km - self._offset_km[..., None]
        self.distance_km = np.sqrt(self.east_km**2 + self.north_km**2 + _TINY_KM**2)
        self.travel_s, self.by_distance, self.by_depth = self.times_in(self._travel, 3)
        jacobian = np.empty((len(self.depth_km), 4, *self.travel_s.shape[1:]))
        jacobian[:, 0] = self.by_distance * (-self.east_km / self.distance_km)[:, None]
        jacobian[:, 1] = self.by_distance * (-self.north_km / self.distance_km)[:, None]
        jacobian[:, 2], jacobian[:, 3] = self.by_depth, 1
        self.jacobian = jacobian.reshape(len(jacobian), 4, -1)

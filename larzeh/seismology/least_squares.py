"""Locates many earthquakes at once by damped, reweighted least squares in a layered model.

Every array has the earthquakes on its first axis. A place is a unit vector from the Earth's centre, which
needs no care at the date line or the poles.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.travel_times import DEPTH_STEP_KM, Layer, TravelTimes

Floats = NDArray[np.float64]

# Residuals follow Student's t with this many degrees of freedom, so a wrong pick pulls only a little.
DEGREES_OF_FREEDOM = 4
_PEAK_DENSITY = 0.375
# Depths that the picks leave open are drawn to the upper crust, by a prior whose tails allow any depth.
USUAL_DEPTH_KM, DEPTH_SPREAD_KM = 8.0, 10.0
_TINY_KM = 1e-3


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


def density(residual_s: Floats, sigma_s: Floats) -> Floats:
    """The probability of a residual, per second."""
    spread = 1 + (residual_s / sigma_s) ** 2 / DEGREES_OF_FREEDOM
    return _PEAK_DENSITY / (sigma_s * spread**2 * np.sqrt(spread))


def robust_weight(residual_s: Floats, sigma_s: Floats) -> Floats:
    """A pick's weight in the next step, in 1/s²."""
    return (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * sigma_s**2 + residual_s**2)


class Rays:
    """Travel times and their derivatives, for depths below a datum at the stations' usual elevation.

    What is interpolated is the mean slowness along the straight line, which stays smooth beside a station.
    """

    def __init__(self, layers: Sequence[Layer], datum_km: float = 0.0) -> None:
        self.datum_km = datum_km
        rock = [layer._replace(depth_km=layer.depth_km + datum_km) for layer in layers if layer.vs_km_s > 0]
        top = max((rank for rank, layer in enumerate(rock) if layer.depth_km <= 0), default=0)
        table = TravelTimes([rock[top]._replace(depth_km=0.0), *rock[top + 1 :]]).table
        _, levels, self._columns = table.shape
        self.max_depth_km, self.max_distance_km = (levels - 2) * DEPTH_STEP_KM, self._columns - 2.0
        straight_km = np.hypot(np.arange(levels)[:, None] * DEPTH_STEP_KM, np.arange(self._columns))
        self.top_s_km = 1 / np.array([rock[top].vp_km_s, rock[top].vs_km_s])
        slowness = table / np.maximum(straight_km, _TINY_KM)
        slowness[:, 0, 0] = self.top_s_km
        self._slowness = slowness.reshape(2, -1)

    def times(
        self, distance_km: Floats, depth_km: Floats, height_km: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Seconds, and their change with distance and with depth, of shape (earthquakes, P and S, stations).

        `distance_km` and the stations' `height_km` above the datum have the shape (earthquakes, stations).
        """
        distance_km, depth_km = distance_km[:, None], depth_km[:, None, None]
        across, down = np.minimum(distance_km, self.max_distance_km), depth_km / DEPTH_STEP_KM
        column, level = across.astype(np.intp), down.astype(np.intp)
        at = level * self._columns + column + np.array([[0], [self._slowness.shape[1]]])
        near_top, far_top, near_bottom, far_bottom = (
            self._slowness.take(at + offset) for offset in (0, 1, self._columns, self._columns + 1)
        )
        across, down = across - column, down - level
        top_slope, bottom_slope = far_top - near_top, far_bottom - near_bottom
        top = near_top + across * top_slope
        change = near_bottom + across * bottom_slope - top
        slowness = top + down * change
        straight_km = np.sqrt(distance_km**2 + depth_km**2 + _TINY_KM**2)
        per_km = slowness / straight_km
        by_distance = per_km * distance_km + straight_km * (top_slope + down * (bottom_slope - top_slope))
        by_depth = per_km * depth_km + straight_km * change / DEPTH_STEP_KM
        climb = np.sqrt(np.maximum(self.top_s_km[:, None] ** 2 - by_distance**2, 0))
        return slowness * straight_km + climb * height_km[:, None], by_distance, by_depth


class Hypocentres:
    """Trial hypocentres, each with its own stations, which `step` moves towards their picks.

    Each works on a map that keeps distances and bearings from where it started.
    """

    def __init__(
        self,
        rays: Rays,
        vectors: Floats,
        depth_km: Floats,
        time_s: Floats,
        station_vectors: Floats,
        height_km: Floats,
    ) -> None:
        self._rays, self._start, self._height_km = rays, vectors, height_km
        self.depth_km, self.time_s = depth_km.copy(), time_s.copy()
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

    def step(self, residual_s: Floats, weight: Floats, reach_km: Floats) -> None:
        """Move by one Gauss-Newton step of at most `reach_km`. Residuals are observed less predicted."""
        weighted = self._weighted(weight)
        gradient = weighted @ residual_s.reshape(len(residual_s), -1, 1)
        gradient[:, 2, 0] -= self._depth_precision() * (self.depth_km - USUAL_DEPTH_KM)
        change = np.linalg.solve(self._precision(weighted, reach_km), gradient)[..., 0]
        length_km = np.sqrt((change[:, :3] ** 2).sum(axis=1))
        change *= np.minimum(1, reach_km / np.maximum(length_km, _TINY_KM))[:, None]
        self._offset_km += change[:, :2].T
        self.time_s += change[:, 3]
        # The datum is approached by halves, since at depth 0 no time depends on depth and none could leave.
        self.depth_km = np.clip(self.depth_km + change[:, 2], self.depth_km / 2, self._rays.max_depth_km)
        self._predict()

    def precision(self, weight: Floats, reach_km: Floats) -> Floats:
        """The inverse covariance of east, north, depth and time. No error is taken to pass `reach_km`."""
        return self._precision(self._weighted(weight), reach_km)

    def _weighted(self, weight: Floats) -> Floats:
        return self._jacobian * weight.reshape(len(weight), 1, -1)

    def _precision(self, weighted: Floats, reach_km: Floats) -> Floats:
        precision = weighted @ self._jacobian.transpose(0, 2, 1)
        for axis in range(4):
            precision[:, axis, axis] += 1 / reach_km**2
        precision[:, 2, 2] += self._depth_precision()
        return precision

    def _depth_precision(self) -> Floats:
        return 2 / (DEPTH_SPREAD_KM**2 + (self.depth_km - USUAL_DEPTH_KM) ** 2)

    def _predict(self) -> None:
        self.east_km, self.north_km = self._stations_km - self._offset_km[..., None]
        self.distance_km = np.sqrt(self.east_km**2 + self.north_km**2 + _TINY_KM**2)
        self.travel_s, self.by_distance, self.by_depth = self._rays.times(
            self.distance_km, self.depth_km, self._height_km
        )
        jacobian = np.ones((len(self.depth_km), 4, *self.travel_s.shape[1:]))
        jacobian[:, 0] = self.by_distance * (-self.east_km / self.distance_km)[:, None]
        jacobian[:, 1] = self.by_distance * (-self.north_km / self.distance_km)[:, None]
        jacobian[:, 2] = self.by_depth
        self._jacobian = jacobian.reshape(len(jacobian), 4, -1)

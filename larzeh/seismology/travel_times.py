"""First-arrival times of P and S in flat layers."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from larzeh.errors import UsageError
from larzeh.picks import Phase

MAX_DEPTH_KM = 200
MAX_DISTANCE_KM = 1500
DEPTH_STEP_KM = 2.0
MAX_LAYERS = 200
MIN_VS_KM_S = 0.1
WATER_VP_KM_S = (1.4, 1.6)
# The horizontal slowness of a steep P and S ray, which is 37° from the vertical in the default top layer.
_STEEP_S_PER_KM = (0.6 / 5.0, 0.6 / 2.86)
_HIGHEST_KM = 10.0


class Layer(NamedTuple):
    """Speeds from `depth_km` down to the next layer. Depths count from sea level, and water has a vs of 0."""

    depth_km: float
    vp_km_s: float
    vs_km_s: float


# A generic continental crust over the mantle.
DEFAULT_LAYERS = (
    Layer(0, 5.0, 2.86),
    Layer(3, 5.9, 3.40),
    Layer(12, 6.2, 3.57),
    Layer(22, 6.7, 3.85),
    Layer(35, 8.0, 4.55),
)


class TravelTimes:
    """`table[phase, depth, distance]` holds seconds every DEPTH_STEP_KM of depth and every km of distance.

    The table is for a station at sea level, on rock. Rays never cross water, since no station floats.
    """

    def __init__(self, layers: Sequence[Layer] = DEFAULT_LAYERS) -> None:
        self.layers = tuple(layers)
        check_layers(self.layers)
        rock = _rock(self.layers)
        self.floor_km = max(float(rock[0].depth_km), 0.0) if len(rock) < len(self.layers) else 0.0
        """The depth of the sea floor, above which no source lies. It is 0 if the model has no water."""
        self._elevations_m, self._delays_s = _delays(rock, self.floor_km)
        sea_level_s = self.station_delays_s(0.0)
        self._delays_s -= sea_level_s[:, None]
        self.table = _table(rock, self.floor_km)
        if self.floor_km:
            self.table = self.table + sea_level_s[:, None, None]
        self.climb_s_per_m = tuple(self.station_delays_s(1.0).tolist())
        """The delay of P and of S for each metre of a station's elevation, near sea level."""

    def station_delays_s(self, elevation_m: ArrayLike) -> NDArray[np.float64]:
        """What to add to the table for stations at these elevations: P and S, along a new last axis."""
        heights_m = np.asarray(elevation_m, dtype=float)
        return np.stack([np.interp(heights_m, self._elevations_m, each) for each in self._delays_s], axis=-1)

    def seconds(self, phase: Phase, distance_km: Any, depth_km: float, elevation_m: Any = 0.0) -> Any:
        """From a source at that depth to epicentral distances, a number or an array."""
        index = "PS".index(phase)
        level = min(max(depth_km, 0), MAX_DEPTH_KM) / DEPTH_STEP_KM
        above, below = self.table[index, int(level) : int(level) + 2]
        curve = above + (level - int(level)) * (below - above)
        column = np.minimum(distance_km, MAX_DISTANCE_KM - 1).astype(int)
        seconds = curve[column] + (distance_km - column) * (curve[column + 1] - curve[column])
        return seconds + np.interp(elevation_m, self._elevations_m, self._delays_s[index])


def check_layers(layers: Sequence[Layer]) -> None:
    if not 1 <= len(layers) <= MAX_LAYERS:
        raise UsageError(f"a velocity model needs from 1 to {MAX_LAYERS} layers")
    if (np.diff([layer.depth_km for layer in layers]) <= 0).any():
        raise UsageError(
            "the layers' depths must increase; list each layer's top once, from the surface down"
        )
    if not _rock(layers):
        raise UsageError("the velocity model is all water; add the rock under the sea floor")
    for layer in _rock(layers):
        if not MIN_VS_KM_S <= layer.vs_km_s < layer.vp_km_s <= 15:
            water = "; only water, on top and with a vp near 1.5, may have a vs of 0" * (layer.vs_km_s == 0)
            raise UsageError(
                f"the layer at {layer.depth_km:g} km needs speeds in km/s, with vs below vp{water}"
            )


def _rock(layers: Sequence[Layer]) -> tuple[Layer, ...]:
    """The layers under any water. For programs that refuse a vs of 0, people give water a tiny one."""
    low, high = WATER_VP_KM_S
    return tuple(
        itertools.dropwhile(
            lambda top: low <= top.vp_km_s <= high and 0 <= top.vs_km_s <= MIN_VS_KM_S, layers
        )
    )


def _delays(rock: tuple[Layer, ...], floor_km: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Rising elevations in m, and at each the delay of a steep P and S against a station on the floor."""
    tops_km, *speeds = np.array(rock, dtype=float).T
    edges_km = np.array([min(tops_km[0], 0) - _HIGHEST_KM, *tops_km[1:], tops_km[-1] + MAX_DEPTH_KM])
    delays_s = []
    for speed, slowness in zip(speeds, _STEEP_S_PER_KM, strict=True):
        cosines = np.sqrt(np.maximum(1 - (slowness * speed) ** 2, 0.25))
        down_s = np.append(0, np.cumsum(np.diff(edges_km) * cosines / speed))
        delays_s.append(np.interp(floor_km, edges_km, down_s) - down_s)
    return -1e3 * edges_km[::-1], np.array(delays_s)[:, ::-1].copy()


@cache
def _table(rock: tuple[Layer, ...], floor_km: float) -> NDArray[np.float64]:
    """Times to a station on the floor. A source in the water counts as one on the floor."""
    tops_km, *speeds = np.array(rock, dtype=float).T
    tops_km = np.maximum(tops_km - floor_km, 0)
    tops_km[0] = 0
    depths_km = np.maximum(np.arange(0, MAX_DEPTH_KM + 2 * DEPTH_STEP_KM, DEPTH_STEP_KM) - floor_km, 1e-3)
    return np.array([[_first_arrivals(tops_km, speed, depth) for depth in depths_km] for speed in speeds])


def _first_arrivals(tops_km: NDArray[Any], speeds: NDArray[Any], depth_km: float) -> NDArray[np.float64]:
    distances_km = np.arange(MAX_DISTANCE_KM + 1.0)
    thickness_km = np.diff(tops_km, append=np.inf)
    over_km = np.clip(depth_km - tops_km, 0, thickness_km)
    seconds = _direct(over_km[over_km > 0], speeds[over_km > 0], distances_km)
    for layer in np.flatnonzero(tops_km >= depth_km):
        if speeds[layer] <= speeds[:layer].max():
            continue
        # A head wave crosses the layers under the source twice, and those over it once.
        crossed_km = 2 * thickness_km[:layer] - over_km[:layer]
        sines = speeds[:layer] / speeds[layer]
        cosines = np.sqrt(1 - sines**2)
        head = distances_km / speeds[layer] + (crossed_km * cosines / speeds[:layer]).sum()
        exists = distances_km >= (crossed_km * sines / cosines).sum()
        seconds = np.where(exists, np.minimum(seconds, head), seconds)
    return seconds


def _direct(thickness_km: NDArray[Any], speeds: NDArray[Any], distances_km: NDArray[Any]) -> NDArray[Any]:
    tangents = np.append(0, np.geomspace(0.01, 1e7, 400))[:, None]
    ratios = speeds / speeds.max()
    cosines = np.sqrt((1 + tangents**2 * (1 - ratios**2)) / (1 + tangents**2))
    sines = ratios * tangents / np.sqrt(1 + tangents**2)
    reach_km = (thickness_km * sines / cosines).sum(axis=1)
    return np.interp(distances_km, reach_km, (thickness_km / speeds / cosines).sum(axis=1))

"""Travel times of P and S on a round, layered Earth, between a source and a sensor at any height."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from larzeh.errors import UsageError
from larzeh.picks import Phase
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.rays import Shells
from larzeh.signal.compiled import compiled

MAX_DEPTH_KM = 700
MAX_DISTANCE_KM = 1500
"""Times hold to here, and less exactly for another 1,000 km."""
MAX_LAYERS = 200
MIN_VS_KM_S, MAX_VP_KM_S = 0.1, 15.0
WATER_VP_KM_S = (1.4, 1.6)
# The lower crust and the mantle start where P first reaches these speeds.
_CONRAD_KM_S, _MOHO_KM_S = 6.45, 7.5
_HIGHEST_KM, _DEEPEST_RAY_KM = -10.0, 1000.0
# No shell is thicker, or spans a larger share of its speed.
_SHELL_KM, _SHELL_SHARE = 3.0, 0.004
# Column i of the table lies at this distance times i squared.
_FIRST_COLUMN_KM, _COLUMNS = 0.01, 501
_SLOT_KM, _TINY_KM = 0.125, 1e-6


class Layer(NamedTuple):
    """Speeds from `depth_km` down to the next layer. Depths count from sea level, and water has a vs of 0."""

    depth_km: float
    vp_km_s: float
    vs_km_s: float
    vp_gradient: float = 0.0
    vs_gradient: float = 0.0
    """In km/s for each km below the layer's top."""


class Slowing(NamedTuple):
    """How a model is off. The first three are logarithms of the factors by which its times are too short."""

    crust: float = 0.0
    mantle: float = 0.0
    s_waves: float = 0.0
    contrast: float = 0.0
    """The share by which the crust's speeds differ too much from one depth to another."""


# A generic continental crust and lid, over the mantle of ak135 (Kennett, Engdahl and Buland 1995).
DEFAULT_LAYERS = (
    Layer(0, 5.0, 2.86),
    Layer(3, 5.9, 3.40),
    Layer(12, 6.2, 3.57),
    Layer(22, 6.7, 3.85),
    Layer(35, 8.0, 4.55, 0.00059, -0.00059),
    Layer(120, 8.05, 4.5, 0.00278, 0.0002),
    Layer(210, 8.3, 4.523, 0.00365, 0.001735),
    Layer(410, 9.36, 5.08, 0.00336, 0.00212),
    Layer(660, 10.79, 5.96, 0.00266, 0.0025),
    Layer(760, 11.056, 6.21, 0.00168, 0.00071),
)


class TravelTimes:
    """Rays never cross water, since no station floats. The top rock reaches up to any sensor.

    Args:
        layers: The velocity model.
        branches: Each is "" for the first arrival, or g, b or n for the upper crust's, the lower crust's or
            the mantle's.
        levels_km: The sensors' depths for which rays are traced. Those between are interpolated.
        reach_km: How far they are traced.
    """

    def __init__(
        self,
        layers: Sequence[Layer] = DEFAULT_LAYERS,
        branches: Sequence[str] = ("",),
        levels_km: tuple[float, ...] = tuple(range(-9, 14)),
        reach_km: float = math.inf,
        slowing: Slowing = Slowing(),  # noqa: B008 (it is a tuple)
    ) -> None:
        self.layers, self.branches = tuple(layers), tuple(branches)
        check_layers(self.layers)
        rock, self._settings = _rock(self.layers), (levels_km, reach_km, slowing)
        self.top_km = float(rock[0].depth_km)
        self.floor_km = max(self.top_km, 0.0) if len(rock) < len(self.layers) else 0.0
        """The depth of the sea floor. It is 0 if the model has no water."""
        self.top_s_km = 1 / np.array(rock[0][1:3])
        self._table = _table(rock, self.branches, *self._settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return TravelTimes, (self.layers, self.branches, *self._settings)

    def sensors(self, elevation_m: ArrayLike) -> NDArray[np.float64]:
        """What `times` needs to know of sensors, along a new last axis. This traces their rays."""
        table, depth_km = self._table, np.divide(elevation_m, -1000)
        level = np.interp(depth_km, table.levels_km, np.arange(len(table.levels_km)))
        for each in {end(one) for one in np.ravel(level).tolist() for end in (math.floor, math.ceil)}:
            table.trace(each)
        return np.stack([depth_km, level], axis=-1)

    def times(self, distance_km: Any, depth_km: Any, sensors: Any, waves: int = 2, values: int = 1) -> Any:
        """Seconds, in an array of shape (values, sensors, waves, sources).

        Distances have the shape (sensors, sources), and `sensors` has a column for each, or one for all.
        The waves are P and S of each branch in turn. With 3 `values`, the others are the times' changes with
        distance and with depth.
        """
        # Compiled code checks no bounds.
        if distance_km.shape != (len(sensors), len(depth_km)) or waves > 2 * len(self.branches):
            raise ValueError("give a distance for each sensor and source, and two waves a branch at most")
        found = np.empty((values, len(distance_km), waves, len(depth_km)))
        table = self._table
        _look_up(table.slowness, table.rows_km, table.row_of_slot, distance_km, depth_km, sensors, found)
        return found

    def seconds(self, phase: Phase, distance_km: Any, depth_km: float, elevation_m: Any = 0.0) -> Any:
        """From a source at that depth to epicentral distances, a number or an array."""
        away_km, heights_m = np.broadcast_arrays(np.asarray(distance_km, float), elevation_m)
        sensors = self.sensors(heights_m.reshape(-1, 1))
        found = self.times(away_km.reshape(-1, 1).copy(), np.array([depth_km], float), sensors)
        return found[0, :, "PS".index(phase)].reshape(away_km.shape)[()]


def check_layers(layers: Sequence[Layer]) -> None:
    if not 1 <= len(layers) <= MAX_LAYERS:
        raise UsageError(f"a velocity model needs from 1 to {MAX_LAYERS} layers")
    if (np.diff([layer.depth_km for layer in layers]) <= 0).any():
        raise UsageError(
            "the layers' depths must increase; list each layer's top once, from the surface down"
        )
    if not (rock := _rock(layers)):
        raise UsageError("the velocity model is all water; add the rock under the sea floor")
    for layer, below in zip(rock, [*rock[1:], rock[-1]], strict=True):
        top_km, vp, vs, vp_gradient, vs_gradient = layer
        for down_km in (0, below.depth_km - top_km):
            if not MIN_VS_KM_S <= vs + vs_gradient * down_km < vp + vp_gradient * down_km <= MAX_VP_KM_S:
                water = "; only water, on top and with a vp near 1.5, may have a vs of 0" * (vs == 0)
                raise UsageError(f"the layer at {top_km:g} km needs speeds in km/s, with vs below vp{water}")


def _rock(layers: Sequence[Layer]) -> tuple[Layer, ...]:
    """The layers under any water. For programs that refuse a vs of 0, people give water a tiny one."""
    low, high = WATER_VP_KM_S
    return tuple(
        itertools.dropwhile(
            lambda top: low <= top.vp_km_s <= high and 0 <= top.vs_km_s <= MIN_VS_KM_S, layers
        )
    )


def _speeds_km_s(rock: NDArray[Any], depths_km: NDArray[Any]) -> NDArray[Any]:
    """P and S, of shape (2, depths)."""
    layer = rock[np.maximum(rock[:, 0].searchsorted(depths_km, "right") - 1, 0)].T
    return np.clip(layer[1:3] + layer[3:] * np.maximum(depths_km - layer[0], 0), MIN_VS_KM_S, MAX_VP_KM_S)


class _Table:
    """`slowness[level, branch, row, column, phase]` is a time over the straight distance.

    That is constant in uniform rock and smooth beside a sensor, so one table serves a mine and a continent.
    A level is a sensor's depth and a row is a source's. A level takes memory only once it is traced.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        branches: Sequence[str],
        levels_km: Any,
        reach_km: float,
        slowing: Slowing,
    ) -> None:
        rock, deepest_km = np.array(layers, float), MAX_DEPTH_KM + 2 * _SHELL_KM

        def with_tops(low_km: float, high_km: float, *depths_km: Any) -> NDArray[Any]:
            every_km = np.unique(np.concatenate([rock[:, 0], [low_km], *depths_km]).round(5))
            return every_km[(every_km >= low_km) & (every_km <= high_km)]

        self.levels_km = with_tops(round(min(levels_km), 5), max(levels_km) + 1e-5, levels_km)
        near_km, even_km = 4 * np.sinh(0.04 * np.arange(-45, 108)), np.arange(0, _DEEPEST_RAY_KM, _SHELL_KM)
        self.rows_km = with_tops(_HIGHEST_KM, deepest_km, near_km, even_km[even_km > near_km[-1]][::2])
        # A search for a depth's row starts here, which is several times as quick as bisection.
        self.row_of_slot = (
            self.rows_km.searchsorted(np.arange(_HIGHEST_KM, MAX_DEPTH_KM, _SLOT_KM), "right") - 1
        )
        edges_km = with_tops(_HIGHEST_KM, _DEEPEST_RAY_KM, self.levels_km, self.rows_km, even_km)
        growth = _speeds_km_s(rock, edges_km[1:] - _TINY_KM) / _speeds_km_s(rock, edges_km[:-1] + _TINY_KM)
        # No ray that turns deeper than it reaches comes first.
        cuts = np.abs(np.log(growth)).max(axis=0) // _SHELL_SHARE * (edges_km[:-1] < reach_km)
        parts = np.append(0, np.cumsum(cuts + 1))
        self._edges_km = edges_km = np.interp(np.arange(parts[-1] + 1), parts, edges_km)
        speeds = _speeds_km_s(rock, (edges_km[:-1] + edges_km[1:]) / 2)
        self._sources, fastest = edges_km.searchsorted(self.rows_km), np.maximum.accumulate(speeds[0])
        conrad, moho = fastest.searchsorted([_CONRAD_KM_S, _MOHO_KM_S])
        end = int(edges_km[:-1].searchsorted(reach_km))
        # A source under a branch's own layers sends the wave of its own layer, and a model may lack them.
        own = fastest.searchsorted(1.02 * fastest[self._sources])
        ranges = {"": (-1, end), "g": (-1, conrad), "b": (-1, moho), "n": (moho if moho < end else -1, end)}
        self._bottoms = [
            np.column_stack(
                np.broadcast_arrays(ranges[name][0], np.maximum(ranges[name][1], own).clip(0, end))
            )
            for name in branches
        ]
        slower = np.where(fastest < _MOHO_KM_S, slowing.crust, slowing.mantle) + np.c_[[0, slowing.s_waves]]
        middle = _speeds_km_s(rock, self.levels_km[-1:] + min(reach_km / 25, 8))
        slower += slowing.contrast * (fastest < _MOHO_KM_S) * np.log(speeds / middle)
        self._shells = [Shells(edges_km, each, end) for each in speeds * np.exp(-slower)]
        self.slowness = np.zeros(
            (len(self.levels_km) + 1, len(branches), len(self.rows_km), _COLUMNS, 2), "f4"
        )
        self._traced: set[int] = set()
        distances_km = np.maximum(_FIRST_COLUMN_KM * np.arange(_COLUMNS) ** 2, _TINY_KM)
        self._distances_km = distances_km[: distances_km.searchsorted(reach_km) + 1]

    def trace(self, level: int) -> None:
        if level in self._traced:
            return
        sensor_km, rows_km, distances_km = self.levels_km[level], self.rows_km[:, None], self._distances_km
        shrinking = (1 - sensor_km / EARTH_RADIUS_KM) * (1 - rows_km / EARTH_RADIUS_KM)
        per_km = (shrinking * distances_km**2 + (rows_km - sensor_km) ** 2) ** -0.5
        sensor = int(self._edges_km.searchsorted(sensor_km))
        for phase, shells in enumerate(self._shells):
            first_s: Any = 0.0  # The first arrival comes first among the branches, and none is earlier.
            for branch, bottoms in enumerate(self._bottoms):
                times_s = np.maximum(shells.times_s(sensor, self._sources, bottoms, distances_km), first_s)
                first_s = first_s if branch else times_s
                beyond = (0, 0), (0, _COLUMNS - len(distances_km))
                self.slowness[level, branch, :, :, phase] = np.pad(times_s * per_km, beyond, "edge")
        self._traced.add(level)


_table = lru_cache(maxsize=5)(_Table)


@compiled
def _look_up(
    table: Any, rows_km: Any, row_of_slot: Any, distances_km: Any, depths_km: Any, sensors: Any, found: Any
) -> None:
    """Interpolates in the table. Each inner loop runs over the sources, so that it takes several at once."""
    count, single, slowness = len(depths_km), np.float32, table.reshape(-1)
    per_column, per_row = np.uint64(2), np.uint64(2 * _COLUMNS)
    per_level = np.uint64(table[0].size)
    rows, starts = np.empty(count, np.int32), np.empty(count, np.uint32)
    down, across, lower = np.empty(count, single), np.empty(count, single), np.empty(count, single)
    below_km, level, flat_km, straight_km = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        slot = (depths_km[i] - _HIGHEST_KM) / _SLOT_KM
        row = row_of_slot[int(min(slot, len(row_of_slot) - 1)) if slot > 0 else 0]
        while row < len(rows_km) - 2 and rows_km[row + 1] < depths_km[i]:
            row += 1
        rows[i], down[i] = (
            row,
            min(max((depths_km[i] - rows_km[row]) / (rows_km[row + 1] - rows_km[row]), 0), 1),
        )
    for sensor in range(len(distances_km)):
        away_km = distances_km[sensor]
        for i in range(count):
            own = min(i, sensors.shape[1] - 1)
            below_km[i], level[i] = sensors[sensor, own, 0], sensors[sensor, own, 1]
        for i in range(count):
            steps = single(abs(away_km[i]) * (1 / _FIRST_COLUMN_KM))
            column = np.floor(np.sqrt(steps)) if steps < single((_COLUMNS - 2) ** 2) else single(_COLUMNS - 2)
            across[i] = min((steps - column * column) / (column + column + single(1)), single(1))
            lower[i] = level[i] - np.floor(level[i])
            starts[i] = np.floor(level[i]) * per_level + (rows[i] * float(_COLUMNS) + column) * 2
        for i in range(count):
            shrinking = (1 - depths_km[i] * (1 / EARTH_RADIUS_KM)) * (1 - below_km[i] * (1 / EARTH_RADIUS_KM))
            flat_km[i], below_km[i] = shrinking * away_km[i], depths_km[i] - below_km[i]
            straight_km[i] = math.sqrt(flat_km[i] * away_km[i] + below_km[i] ** 2 + _TINY_KM**2)
        for wave in range(found.shape[2]):
            offset, seconds = np.uint64(wave // 2 * table[0, 0].size + wave % 2), found[0, sensor, wave]
            for i in range(count):
                at, share = np.uint64(starts[i]) + offset, lower[i]
                near_top = _between(slowness, at, per_level, share)
                far_top = _between(slowness, at + per_column, per_level, share)
                near_change = _between(slowness, at + per_row, per_level, share) - near_top
                far_change = _between(slowness, at + per_row + per_column, per_level, share) - far_top
                near, far = near_top + down[i] * near_change, far_top + down[i] * far_change
                mean = near + across[i] * (far - near)
                seconds[i] = mean * straight_km[i]
                if len(found) > 1:
                    column_km = _FIRST_COLUMN_KM * (2 * (starts[i] // 2 % _COLUMNS) + 1)
                    by_column, by_row = far - near, near_change + across[i] * (far_change - near_change)
                    per_km, row_km = mean / straight_km[i], rows_km[rows[i] + 1] - rows_km[rows[i]]
                    sinking_km = below_km[i] - flat_km[i] * away_km[i] / (
                        2 * (EARTH_RADIUS_KM - depths_km[i])
                    )
                    found[1, sensor, wave, i] = per_km * flat_km[i] + straight_km[i] * by_column / column_km
                    found[2, sensor, wave, i] = per_km * sinking_km + straight_km[i] * by_row / row_km


@compiled
def _between(values: Any, at: Any, step: Any, share: Any) -> Any:
    return values[at] + share * (values[at + step] - values[at])

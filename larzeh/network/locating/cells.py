"""The cells in which sources are sought, around a station.

A cell is a centre and a size along each of three axes: asinh(distance / scale), bearing, and asinh(depth /
scale). So one grid fits any network. Along the first, one more ring holds the distant sources, and their
third axis is their slowness.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.network.locating.likelihood import BLUR, DEPTH, EAST, NORTH, ODDS, SLOWNESS
from larzeh.signal.compiled import compiled

CHILDREN = 8
_DISTANCE_SCALE_KM, _DEPTH_SCALE_KM = 6.0, 8.0
_RINGS, _BEARINGS, _DEPTHS = 13, 18, 5
_TURN = 2 * math.pi / _BEARINGS
_SLOWEST_S_KM = 0.135


def first_cells(max_distance_km: float, max_depth_km: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Give the grid, and the length of a step along its first and last axis."""
    out = math.asinh(max_distance_km / _DISTANCE_SCALE_KM) / _RINGS
    down = math.asinh(max_depth_km / _DEPTH_SCALE_KM) / _DEPTHS
    cells = []
    for level in range(_DEPTHS):
        # The rings that are narrow beside their depth are one.
        core_km = 0.4 * _DEPTH_SCALE_KM * math.sinh((level + 0.5) * down)
        core = min(max(round(math.asinh(core_km / _DISTANCE_SCALE_KM) / out), 1), _RINGS)
        cells += [
            (core / 2, (turn + 0.5) * _BEARINGS / 6, level + 0.5, core, _BEARINGS / 6, 1) for turn in range(6)
        ]
        rings = itertools.product(range(core, _RINGS + 1), range(_BEARINGS))
        cells += [(ring + 0.5, turn + 0.5, level + 0.5, 1, 1, 1) for ring, turn in rings]
    return np.array(cells), np.array([out, down])


@compiled
def place(cells: Any, steps: Any, floor_km: float) -> tuple[Any, Any]:
    """Give the table of sources at the cells' centres, and each one's km³ or share of the distant ones."""
    sources, extents = np.zeros((ODDS + 1, len(cells))), np.empty(len(cells))
    for c in range(len(cells)):
        reach_km, depth_km, long_km, wide_km, tall_km = _shape_km(cells[c], steps)
        if cells[c, 0] < _RINGS:
            sources[DEPTH, c], extents[c] = floor_km + depth_km, long_km * wide_km * tall_km
            sources[BLUR, c] = math.sqrt(long_km**2 + wide_km**2 + 0.3 * tall_km**2)
        else:
            sources[SLOWNESS, c], sources[BLUR, c] = _SLOWEST_S_KM * cells[c, 2] / _DEPTHS, wide_km
            extents[c] = cells[c, 3] * cells[c, 4] * cells[c, 5] / (_BEARINGS * _DEPTHS)
        bearing = cells[c, 1] * _TURN
        sources[EAST, c], sources[NORTH, c] = reach_km * math.sin(bearing), reach_km * math.cos(bearing)
    return sources, extents


@compiled
def split(parents: Any, cells: Any, made: int, steps: Any) -> None:
    """Write each parent's children from `made` on. It is halved three times, each across its longest side."""
    for parent in parents:
        reach_km, _, long_km, wide_km, tall_km = _shape_km(cells[parent], steps)
        # However far off it is, its depth decides how likely it is.
        sides_km = np.array([long_km, wide_km, max(0.6 * tall_km, 0.2 * reach_km * cells[parent, 5])])
        for child in range(CHILDREN):
            for column in range(6):
                cells[made + child, column] = cells[parent, column]
        for halving in range(3):
            axis = (
                0 if sides_km[0] >= max(sides_km[1], sides_km[2]) else 1 if sides_km[1] > sides_km[2] else 2
            )
            sides_km[axis] /= 2
            for child in range(CHILDREN):
                cell = cells[made + child]
                cell[3 + axis] /= 2
                cell[axis] += cell[3 + axis] * (0.5 if child >> halving & 1 else -0.5)
        made += CHILDREN


@compiled
def _shape_km(cell: Any, steps: Any) -> tuple[float, float, float, float, float]:
    """Give a cell's distance and depth, and its length, width and height."""
    if cell[0] > _RINGS:
        reach_km = _DISTANCE_SCALE_KM * math.sinh(_RINGS * steps[0]) / (1 - 0.95 * (cell[0] - _RINGS))
        return reach_km, 0.0, 0.2 * reach_km * cell[3], reach_km * _TURN * cell[4], 0.5 * reach_km * cell[5]
    reach_km, long_km = _span_km(cell[0] * steps[0], cell[3] * steps[0], _DISTANCE_SCALE_KM)
    depth_km, tall_km = _span_km(cell[2] * steps[1], cell[5] * steps[1], _DEPTH_SCALE_KM)
    return reach_km, depth_km, long_km, reach_km * _TURN * cell[4], tall_km


@compiled
def _span_km(centre: float, size: float, scale_km: float) -> tuple[float, float]:
    """Give the middle and the length of a side, from two exponentials in place of four hyperbolic sines."""
    middle, half = math.exp(centre), math.exp(size / 2)
    return scale_km * (middle - 1 / middle) * (half + 1 / half) / 4, scale_km * (middle + 1 / middle) * (
        half - 1 / half
    ) / 2

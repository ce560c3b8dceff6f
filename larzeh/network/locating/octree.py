"""Location by splitting the likeliest cells of a grid that is finest at the first station."""

import itertools
import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import UsageError
from larzeh.network.locating import Amplitude, Hypocentre, Reading, Silence, Swarm
from larzeh.network.locating.likelihood import (
    DENSITY,
    DEPTH,
    DEPTH_SCALE_KM,
    DISTANCE_SCALE_KM,
    EAST,
    MASS,
    NORTH,
    ORIGIN,
    Observations,
    score,
)
from larzeh.seismology.geometry import from_plane, to_plane_km
from larzeh.seismology.travel_times import MAX_DEPTH_KM, TravelTimes
from larzeh.signal.compiled import compiled
from larzeh.waveforms.stations import Station

_FIRST_CELLS = (16, 20, 5)
_CHILDREN = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))
_SPLITS = [(MASS, 48)] * 3 + [(MASS, 24)] * 6 + [(DENSITY, 8)] * 5
"""For each round, the score by which cells are chosen, and how many are split."""
_CELLS_AT_ONCE = 400
"""So few that all their working arrays stay in the processor's cache."""

_MODEL_ERROR, _LATERAL_ERROR = 0.07, 0.04
_OUTSIDE = 0.8
_UNDER_A_STATION_KM, _FEW_PICKS = 30.0, 6
_CLEAR_MOVEOUT_S = 2.0


class OctreeLocator:
    def __init__(self, travel: TravelTimes, max_distance_km: float = 1000, max_depth_km: float = 200) -> None:
        if not (1 <= max_distance_km <= 1000 and 1 <= max_depth_km <= MAX_DEPTH_KM):
            raise UsageError(f"max_distance_km must be 1 to 1000, and max_depth_km 1 to {MAX_DEPTH_KM}")
        self._travel = travel
        extent = (
            math.asinh(max_distance_km / DISTANCE_SCALE_KM),
            2 * math.pi,
            math.asinh(max_depth_km / DEPTH_SCALE_KM),
        )
        self._steps = np.divide(extent, _FIRST_CELLS)
        centres = (np.indices(_FIRST_CELLS).reshape(3, -1).T + 0.5) * self._steps
        self._cells = np.column_stack([centres, np.ones(len(centres))])
        # Compiling must not wait for the first earthquake.
        self.locate([Reading(Station("", 0, 0), "P", 0, 1)], [])

    def locate(
        self,
        readings: Sequence[Reading],
        silences: Sequence[Silence],
        amplitudes: Sequence[Amplitude] = (),
        swarms: Sequence[Swarm] = (),
    ) -> Hypocentre:
        first = readings[0]
        seen = self._observations(readings, silences, amplitudes, swarms)
        scores, picks = _search(self._cells, self._steps, seen, self._travel), seen.picks
        best = scores[:, scores[DENSITY].argmax()]
        by_moveout = picks[:, 6].sum() < 2 and np.ptp(picks[:, 4]) > _CLEAR_MOVEOUT_S
        # Among few picks, one wrong clock can draw a ridge out from a source that lies under a station.
        is_away = math.hypot(best[EAST], best[NORTH]) > _UNDER_A_STATION_KM or len(picks) > _FEW_PICKS
        if by_moveout and is_away and _lopsidedness(picks, best) > _OUTSIDE:
            best = _along_the_ridge(scores, best)
        place = from_plane(first.station.latitude, first.station.longitude, best[EAST], best[NORTH])
        time_s = first.time_s + float(best[ORIGIN])
        radius_km = math.hypot(_likely_radius_km(scores, best), _model_error_km(picks, best))
        return Hypocentre(time_s, *place, float(best[DEPTH]), radius_km)

    def _observations(
        self,
        readings: Sequence[Reading],
        silences: Sequence[Silence],
        amplitudes: Sequence[Amplitude],
        swarms: Sequence[Swarm],
    ) -> Observations:
        first = readings[0]
        table = np.array(
            [(*_place(r.station), r.time_s - first.time_s, r.sigma_s, r.phase == "S") for r in readings]
            + [(*_place(each.station), each.until_s - first.time_s, 0, 0) for each in silences]
            + [(*_place(each.station), 0, each.size, each.error) for each in amplitudes]
            + [(*each, 0, 0, 0, 0) for each in swarms],
            float,
        )
        plane = to_plane_km(first.station.latitude, first.station.longitude, table[:, 0], table[:, 1])
        rows = np.column_stack([*plane, self._travel.sensors(table[:, 2]), table[:, 3:]])
        ends = [0, *itertools.accumulate(map(len, (readings, silences, amplitudes, swarms)))]
        return Observations(*(rows[start:stop] for start, stop in itertools.pairwise(ends)))


def _place(station: Station) -> tuple[float, float, float]:
    return station.latitude, station.longitude, station.elevation_m


def _search(
    first_cells: NDArray[Any], steps: NDArray[Any], seen: Observations, travel: TravelTimes
) -> NDArray[Any]:
    """Give the scores of all cells that were tried. One that was split has no probability left."""
    total = len(first_cells) + len(_CHILDREN) * sum(count for _, count in _SPLITS)
    cells, scores, made = np.empty((total, 4)), np.empty((6, total)), len(first_cells)
    cells[:made] = first_cells
    for start in range(0, made, _CELLS_AT_ONCE):
        scores[:, start : start + _CELLS_AT_ONCE] = score(
            cells[start : start + _CELLS_AT_ONCE], steps, seen, travel
        )
    for row, count in _SPLITS:
        start, made = made, made + len(_CHILDREN) * count
        _split(_highest(scores[row, :start], count), steps, cells, scores, start)
        scores[:, start:made] = score(cells[start:made], steps, seen, travel)
    return scores


@compiled
def _split(parents: Any, steps: Any, cells: Any, scores: Any, made: int) -> None:
    for parent in parents:
        scores[DENSITY, parent] = scores[MASS, parent] = 0
        for child in range(len(_CHILDREN)):
            for axis in range(3):
                cells[made, axis] = (
                    cells[parent, axis] + _CHILDREN[child, axis] * steps[axis] * cells[parent, 3]
                )
            cells[made, 3] = cells[parent, 3] / 2
            made += 1


@compiled
def _highest(values: Any, count: int) -> Any:
    """Give the indices of the highest values. It starts from the end, where most of them are."""
    chosen, heights = np.zeros(count, np.int64), np.zeros(count)
    for index in range(len(values) - 1, -1, -1):
        if values[index] > heights[-1]:
            rank = count - 1
            while rank and heights[rank - 1] < values[index]:
                chosen[rank], heights[rank] = chosen[rank - 1], heights[rank - 1]
                rank -= 1
            chosen[rank], heights[rank] = index, values[index]
    return chosen


def _likely_radius_km(scores: NDArray[Any], best: NDArray[Any]) -> float:
    away_km = np.hypot(scores[EAST] - best[EAST], scores[NORTH] - best[NORTH])
    return _quantile(away_km, scores, 0.68)


def _quantile(values: NDArray[Any], scores: NDArray[Any], part: float) -> float:
    order = values.argsort()
    within = scores[MASS, order].cumsum()
    return float(values[order[within.searchsorted(part * within[-1])]])


def _along_the_ridge(scores: NDArray[Any], densest: NDArray[Any]) -> NDArray[Any]:
    """From P alone, the likely places outside make a ridge whose near end is densest but holds little."""
    reach_km = np.hypot(scores[EAST], scores[NORTH])
    middle_km = _quantile(reach_km, scores, 0.4)
    if middle_km < 1.3 * math.hypot(densest[EAST], densest[NORTH]) + 5:
        return densest
    return scores[:, (scores[DENSITY] * np.exp(-50 * np.log(reach_km / middle_km) ** 2)).argmax()]


def _lopsidedness(picks: NDArray[Any], best: NDArray[Any]) -> float:
    """From 0 when the stations surround the source to 1 when they all lie in one direction."""
    east_km, north_km = picks[:, 0] - best[EAST], picks[:, 1] - best[NORTH]
    away_km = np.hypot(east_km, north_km) + 0.1
    return math.hypot(np.mean(east_km / away_km), np.mean(north_km / away_km))


def _model_error_km(picks: NDArray[Any], best: NDArray[Any]) -> float:
    """A wrong crust shifts all the times one way, which cancels only when stations surround the source.

    A crust that differs from side to side never cancels.
    """
    away_km = np.hypot(picks[:, 0] - best[EAST], picks[:, 1] - best[NORTH])
    return (_LATERAL_ERROR + _MODEL_ERROR * _lopsidedness(picks, best) ** 2) * median(away_km.tolist())

"""Finds strong shaking that two neighbouring stations agree on, with no need of picks or a source.

It follows PLUM (Kodera and others 2018): the shaking at a station is expected, undamped, around it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.alerts.forecast import NEARBY_KM
from larzeh.network.alerts.shaking.log import Peak, ShakingLog
from larzeh.seismology.geometry import distance_km, from_plane, to_plane_km
from larzeh.seismology.least_squares import arcs_km, unit_vectors

AGREEMENT = 1.0
"""A station's intensity counts only up to this much over its strongest neighbour's."""
NEIGHBOUR_KM = 0.5, 2 * NEARBY_KM
"""Nearer stations may share a building and its accidents. Further ones forecast for no place in common."""
_SLOWEST_KM_S, _SLACK_S = 3.0, 3.0
_ONSET_S = 15
"""How long before the strong shaking its P wave is looked for."""


class Trigger(NamedTuple):
    """Two seconds of strong shaking that agree, each as a row of the log and a second."""

    cells: tuple[tuple[int, int], ...]
    onset_s: int
    """When the shaking began at the first of the two stations."""


def confirmed(peaks: Sequence[Peak], threshold: float) -> dict[str, float]:
    """The stations whose intensity, as far as a neighbour bears it out, reaches the threshold."""
    strong = [peak for peak in peaks if peak.intensity >= threshold - AGREEMENT]
    if len(strong) < 2:
        return {}
    levels = np.array([peak.intensity for peak in strong])
    neighbours = _are_neighbours(
        _apart_km(np.array([(p.station.latitude, p.station.longitude) for p in strong]))
    )
    borne_out = np.minimum(levels, np.where(neighbours, levels + AGREEMENT, 0).max(axis=1)).tolist()
    return {p.station.code: level for p, level in zip(strong, borne_out, strict=True) if level >= threshold}


def centre_of(peaks: Sequence[Peak]) -> tuple[float, float, float]:
    """The middle of the shaking, weighted by peak velocity, and a radius in km for how rough that is."""
    first = peaks[0].station
    latitudes, longitudes = np.array([(p.station.latitude, p.station.longitude) for p in peaks]).T
    east_km, north_km = to_plane_km(first.latitude, first.longitude, latitudes, longitudes)
    weights = np.array([peak.pgv_m_s for peak in peaks]) + 1e-9
    middle = np.average(east_km, weights=weights), np.average(north_km, weights=weights)
    spread_km = np.sqrt(np.average((east_km - middle[0]) ** 2 + (north_km - middle[1]) ** 2, weights=weights))
    return *from_plane(first.latitude, first.longitude, *middle), max(float(spread_km), NEARBY_KM)


class ShakingDetector:
    """Pairs the strong seconds that no known earthquake explains."""

    def __init__(
        self, log: ShakingLog, threshold: float, max_age_s: float, is_explained: Callable[[int, int], bool]
    ) -> None:
        self._log, self._threshold, self._max_age_s = log, threshold, max_age_s
        self._is_explained = is_explained
        self._open: set[tuple[int, int]] = set()
        self._changed = False

    def is_strong(self, row: int, second: int) -> bool:
        """Whether a second of the log could be one of a pair."""
        return self._log.intensity(row, second) >= self._threshold - AGREEMENT

    def add(self, row: int, second: int) -> None:
        self._open.add((row, second))
        self._changed = True

    def next_trigger(self, now_s: float) -> Trigger | None:
        """The earliest pair that agrees. The caller makes it an earthquake before it asks again."""
        if not self._changed:
            return None
        cells = sorted(
            (cell for cell in self._open if now_s - cell[1] <= self._max_age_s and self._counts(*cell)),
            key=lambda cell: (cell[1], self._log.stations[cell[0]].code),
        )
        self._open = set(cells)
        trigger = self._pair(cells) if len({row for row, _ in cells}) > 1 else None
        self._changed = trigger is not None
        self._open -= set(trigger.cells if trigger else ())
        return trigger

    def _counts(self, row: int, second: int) -> bool:
        return self.is_strong(row, second) and not self._is_explained(row, second)

    def _pair(self, cells: list[tuple[int, int]]) -> Trigger | None:
        rows, seconds = np.array(cells).T
        levels = np.array([self._log.intensity(*cell) for cell in cells])
        for first in np.flatnonzero(levels >= self._threshold).tolist():
            apart_km = distance_km(*self._log.places[rows[first]], *self._log.places[rows].T)
            in_time = np.abs(seconds - seconds[first]) <= apart_km / _SLOWEST_KM_S + _SLACK_S
            if (agree := _are_neighbours(apart_km) & in_time).any():
                pair = [first, int(agree.argmax())]
                onsets_s = self._log.first_rise(rows[pair], seconds[pair] - _ONSET_S, seconds[pair])
                return Trigger(tuple(cells[index] for index in pair), int(onsets_s.min()))
        return None


def _apart_km(places: Any) -> Any:
    vectors = unit_vectors(*places.T)
    return arcs_km(vectors, vectors)


def _are_neighbours(apart_km: Any) -> Any:
    return (apart_km >= NEIGHBOUR_KM[0]) & (apart_km <= NEIGHBOUR_KM[1])

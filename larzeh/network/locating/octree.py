"""Finds all the sources that fit, by splitting the likeliest cells of a grid that is finest at a station."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import UsageError
from larzeh.network.locating.cells import CHILDREN, first_cells, place, split
from larzeh.network.locating.likelihood import (
    EAST,
    ODDS,
    PICK,
    RANGE,
    SITE,
    SIZE,
    SLOWNESS,
    Observations,
    weigh,
)
from larzeh.network.locating.prior import NETWORK_KM2, Expectation, log_rates, strength_share
from larzeh.seismology.travel_times import MAX_DEPTH_KM, TravelTimes

_SPLITS = 48, 32, 24, 20, 16, 12, 10, 8
"""How many cells are split in each round."""
_CELLS_AT_ONCE = 420
"""So few that all their working arrays stay in the processor's cache."""
_GLITCH_ERROR_S, _GLITCH_ODDS, _LASTING_ODDS = 0.03, 2.0, 12.0


class Spread(NamedTuple):
    """The local sources that fit, with the log odds of all of them and of their rival against stray picks."""

    sources: NDArray[Any]
    shares: NDArray[Any]
    """Each source's probability."""
    odds: float
    distant_odds: float
    glitch_odds: float
    """Of a distant source whose wave reaches all the stations at the same instant, at any frequency."""


class OctreeLocator:
    def __init__(
        self, travel: TravelTimes, max_distance_km: float = 1000, max_depth_km: float = MAX_DEPTH_KM
    ) -> None:
        if not (1 <= max_distance_km <= 1000 and 1 <= max_depth_km <= MAX_DEPTH_KM):
            raise UsageError(f"max_distance_km must be 1 to 1000, and max_depth_km 1 to {MAX_DEPTH_KM}")
        self._travel = travel
        self._cells, self._steps = first_cells(max_distance_km, max_depth_km)
        # Compiling must not wait for the first earthquake.
        pick = np.array([(0, 1, 0, 0, 0, 0, 1, 0, 1, 1)], PICK)
        seen = Observations(np.ones(1, SITE), travel.sensors([[0.0]]), pick, 0.0, 0.0, (0.0, 0.0))
        self.search(seen, Expectation(0.0, 0.0, 1.0, False, np.zeros((0, 4))))

    def search(self, seen: Observations, expected: Expectation) -> Spread:
        total = len(self._cells) + CHILDREN * sum(_SPLITS)
        cells, sources, odds = np.empty((total, 6)), np.empty((ODDS + 1, total)), np.empty(total)
        made = len(self._cells)
        cells[:made] = self._cells

        def score(start: int, stop: int) -> None:
            own, extents = place(cells[start:stop], self._steps, self._travel.floor_km)
            weigh(own, seen, self._travel)
            log_rates(own, extents, expected.frequency_hz, expected.swarms, odds[start:stop])
            sources[:, start:stop] = own

        for start in range(0, made, _CELLS_AT_ONCE):
            score(start, min(start + _CELLS_AT_ONCE, made))
        for count in _SPLITS:
            start, made = made, made + CHILDREN * count
            parents = np.argpartition(odds[:start], -count)[-count:]
            odds[parents] = -math.inf
            split(parents, cells, start, self._steps)
            score(start, made)
        is_local = sources[SLOWNESS] == 0
        local, distant = (_log_sum(odds[which]) for which in (is_local, ~is_local))
        shares = np.exp(np.minimum(odds - local, 0)) * is_local
        kept = shares > 1e-5
        rivals = (
            each + math.log(NETWORK_KM2) + expected.distant_odds
            for each in (distant, self._glitch_odds(seen) - _LASTING_ODDS * expected.lasts)
        )
        totals = local, *rivals
        return Spread(sources[:, kept], shares[kept], *(each - expected.event_odds for each in totals))

    def _glitch_odds(self, seen: Observations) -> float:
        source, sites, picks = np.zeros((ODDS + 1, 1)), seen.sites.copy(), seen.picks.copy()
        source[EAST], source[SLOWNESS] = 1e4, 1e-9
        sites["span_km"], picks["error_s"] = 0, _GLITCH_ERROR_S
        weigh(source, seen._replace(sites=sites, picks=picks), self._travel)
        share = strength_share(source[SIZE, 0], source[RANGE, 0])
        return float(source[ODDS, 0]) + math.log(share) - _GLITCH_ODDS


def _log_sum(logs: NDArray[Any]) -> float:
    highest = logs.max()
    return float(highest + math.log(np.exp(logs - highest).sum()))

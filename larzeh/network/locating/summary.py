"""Sums up a spread of sources as one answer, with errors that hold the other answers too."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.locating.likelihood import BLUR, DEPTH, EAST, NORTH, RANGE
from larzeh.network.locating.octree import Spread

_MODEL_ERROR, _LATERAL_ERROR = 0.07, 0.04


class Summary(NamedTuple):
    source: NDArray[Any]
    """A table of one source, blurred by the spread of those around it."""
    radius_km: float
    """It holds 68% of the probability, and twice that holds 97%."""
    range_error: float
    """The standard deviation of log10 of the distance to the stations."""


def summarise(spread: Spread) -> Summary:
    """Choose the middle of the sources, which moves only as far as the probability does."""
    sources, shares = spread.sources, spread.shares / spread.shares.sum()
    places = sources[: DEPTH + 1]
    middle = places @ shares
    # Weiszfeld's steps to the point of least mean distance, and then steps up to the likely ground near it.
    for _ in range(6):
        weights = shares / (_away_km(places, middle) + 0.1)
        middle = places @ weights / weights.sum()
    near_km = max(_quantile(_away_km(places, middle), shares, 0.35), 0.5)
    weights = shares / (1 + (_away_km(places, middle) / near_km) ** 4)
    source = sources @ (weights := weights / weights.sum())
    source[BLUR] = 2 * _away_km(places, source[: DEPTH + 1]) @ weights
    away_km = _away_km(places[:DEPTH], source[:DEPTH]) + sources[BLUR] / 8
    radius_km = max(_quantile(away_km, shares, 0.68), _quantile(away_km, shares, 0.97) / 2)
    range_error = math.sqrt((sources[RANGE] - source[RANGE]) ** 2 @ shares)
    return Summary(source[:, None].copy(), radius_km, range_error)


def model_error_km(sites: NDArray[Any], source: NDArray[Any]) -> float:
    """A wrong crust shifts all the times one way, which cancels only when the sites surround the source.

    A crust that differs from side to side never cancels.
    """
    east_km, north_km = sites["east"] - source[EAST], sites["north"] - source[NORTH]
    away_km = np.hypot(east_km, north_km) + 0.1
    lopsidedness = np.mean(east_km / away_km) ** 2 + np.mean(north_km / away_km) ** 2
    return float((_LATERAL_ERROR + _MODEL_ERROR * lopsidedness) * np.sort(away_km)[len(away_km) // 2])


def _away_km(places: NDArray[Any], point: NDArray[Any]) -> NDArray[Any]:
    return np.sqrt(np.square(places - point[:, None]).sum(axis=0))


def _quantile(values: NDArray[Any], shares: NDArray[Any], part: float) -> float:
    order = values.argsort()
    return float(values[order[shares[order].cumsum().searchsorted(part)]])

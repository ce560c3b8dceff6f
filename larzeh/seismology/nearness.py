"""Judges whether two origins may be those of one earthquake."""

from typing import Protocol

from larzeh.seismology.geometry import distance_km

_FARTHEST_KM = 150.0
_SLOW_P_KM_S = 5.0
"""An origin that is misplaced is early or late by the time that P takes to cross the error."""


class Epicentre(Protocol):
    @property
    def latitude(self) -> float: ...
    @property
    def longitude(self) -> float: ...
    @property
    def uncertainty_km(self) -> float: ...


def nearness(one: Epicentre, other: Epicentre, apart_s: float, slack_km: float, slack_s: float) -> float:
    """1 for origins that coincide, and 0 or less once their errors and the slack cannot join them."""
    away_km = float(distance_km(one.latitude, one.longitude, other.latitude, other.longitude))
    reach_km = min(slack_km + 2 * (one.uncertainty_km + other.uncertainty_km), _FARTHEST_KM)
    return 1 - max(away_km / reach_km, abs(apart_s) / (slack_s + away_km / _SLOW_P_KM_S))

"""What a locator is given and gives back. Times are seconds since 1970."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from larzeh.picks import Phase
from larzeh.waveforms.stations import Station

ENTRY_POINT_GROUP = "larzeh.locators"
LOCATORS = {"octree": "larzeh.network.locating.octree:OctreeLocator"}


class Reading(NamedTuple):
    """A pick, which may be false or carry the wrong phase."""

    station: Station
    phase: Phase
    time_s: float
    sigma_s: float


class Silence(NamedTuple):
    """A live station that had no P up to `until_s`."""

    station: Station
    until_s: float


class Amplitude(NamedTuple):
    """log10 of the P wave's peak acceleration at a station, and its standard error."""

    station: Station
    size: float
    error: float


class Swarm(NamedTuple):
    """The epicentre of a recent earthquake, near which another is likely."""

    latitude: float
    longitude: float


class Hypocentre(NamedTuple):
    """When and where an earthquake began. `time_s` is in seconds since 1970."""

    time_s: float
    latitude: float
    longitude: float
    depth_km: float
    uncertainty_km: float
    """The radius around the epicentre that holds 68% of the probability."""


class Locator(Protocol):
    """Made by calling its entry point with the TravelTimes, and the user's parameters as keywords.

    A `locate` that takes two more arguments also gets a sequence of `Amplitude` and one of `Swarm`.
    """

    def locate(self, readings: Sequence[Reading], silences: Sequence[Silence]) -> Hypocentre:
        """The best source for at least three readings, which come in time order and start with a P."""
        ...

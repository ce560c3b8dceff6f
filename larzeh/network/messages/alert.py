"""Alerts, their forecasts for sites, and the record of their delivery."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from larzeh.network.messages.fields import VERSION, readable, require

Basis = Literal["source", "shaking", "both"]


@dataclass(frozen=True, slots=True)
class Forecast:
    """What a named site should expect. `seconds` to the S wave is negative once it has passed."""

    name: str
    latitude: float
    longitude: float
    distance_km: float
    s_arrival_ns: int
    seconds: float
    intensity: float | None


@dataclass(frozen=True, slots=True)
class Observation:
    """The strongest shaking that a station has measured so far, and how it changes the forecast around it."""

    station: str
    latitude: float
    longitude: float
    intensity: float
    pga_m_s2: float | None = None
    pgv_m_s: float | None = None
    correction: float = 0.0
    """Added to the forecast at the station. It fades with distance from there."""
    nearby: float | None = None
    """The least intensity that is forecast near the station, once a neighbour has confirmed its shaking."""


@dataclass(frozen=True, slots=True)
class Place:
    latitude: float
    longitude: float


@dataclass(frozen=True, slots=True)
class Alert:
    """One version of the warning for the event `id`. `version` counts from 1."""

    id: str
    version: int
    kind: Literal["alert", "update", "cancel"]
    issued_ns: int
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    stations: int
    uncertainty_km: float
    exercise: bool
    centre: str = "larzeh"
    reason: str = ""
    sites: tuple[Forecast, ...] = ()
    previous_issued_ns: int | None = None
    """When the version before this one was issued, which CAP needs to refer to it."""
    basis: Basis = "source"
    """What the alert rests on: a located earthquake, strong shaking at neighbouring stations, or both."""
    magnitude_uncertainty: float | None = None
    """One standard deviation."""
    magnitude_type: str = ""
    max_intensity: float | None = None
    """The highest intensity that is forecast anywhere."""
    curve_km: tuple[float, ...] = ()
    curve_intensity: tuple[float, ...] = ()
    """The forecast at each epicentral distance of `curve_km`, before the corrections near stations."""
    observations: tuple[Observation, ...] = ()
    rupture: tuple[Place, ...] = ()
    """The two ends of a great earthquake's rupture, as far as its shaking shows them."""
    rupture_intensity: tuple[float, ...] = ()
    """The forecast at each distance of `curve_km` from that line. It is truer than `curve_intensity`."""

    def __post_init__(self) -> None:
        require(abs(self.latitude) <= 90 and abs(self.longitude) <= 180, "no such place")
        require(len(self.curve_km) == len(self.curve_intensity), "the curve needs an intensity for each km")
        shape = len(self.rupture), len(self.rupture_intensity)
        require(
            shape in ((0, 0), (2, len(self.curve_km))),
            "a rupture needs two ends, and an intensity for each km",
        )

    def __hash__(self) -> int:
        """Hashing every observation would cost more than the caches of forecasts save."""
        return hash((self.id, self.version, self.issued_ns))

    def to_dict(self) -> dict[str, Any]:
        """The form that receivers get."""
        return {"format_version": VERSION, **readable(self)}


@dataclass(frozen=True, slots=True)
class Delivery:
    """What became of one version of an alert at one receiver."""

    event_id: str
    version: int
    receiver: str
    state: Literal["delivered", "retrying", "failed", "skipped", "superseded"]
    attempts: int
    time_ns: int
    detail: str = ""

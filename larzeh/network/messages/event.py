"""Events, their arrivals, and what operators do to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from larzeh.network.messages.fields import readable, require
from larzeh.picks import Phase, Pick


@dataclass(frozen=True, slots=True)
class Event:
    """One solution of an earthquake. `revision` counts from 1."""

    id: str
    revision: int
    updated_ns: int
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    stations: int
    uncertainty_km: float
    rms_s: float
    gap_deg: float
    status: Literal["active", "withdrawn"] = "active"
    magnitude_uncertainty: float | None = None
    """One standard deviation."""
    magnitude_type: str | None = None
    alert_id: str | None = None
    """The id of its alert, where that is not its own: another centre or the shaking may have opened it."""

    def __post_init__(self) -> None:
        require(abs(self.latitude) <= 90 and abs(self.longitude) <= 180, "no such place")

    def to_dict(self) -> dict[str, Any]:
        return readable(self)


@dataclass(frozen=True, slots=True)
class Action:
    """What an operator did: `target` is a station (NET.STA), or an event's id for a cancel."""

    kind: Literal["mute", "unmute", "cancel"]
    target: str
    time_ns: int
    operator: str
    reason: str = ""
    """The operator's own note, which no receiver and no public page gets."""
    public_reason: str | None = None
    """What a cancel tells the public."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """A pick as part of an event. `phase` is what the event takes it for."""

    pick: Pick
    phase: Phase
    residual_s: float
    distance_km: float
    azimuth_deg: float
    magnitude: float | None

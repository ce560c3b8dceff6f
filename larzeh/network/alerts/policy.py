"""When an earthquake is worth an alert, an update or a cancel."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from larzeh.network.alerts.forecast import forecast_change
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.seismology.geometry import distance_km
from larzeh.times import NS

Decision = tuple[Literal["alert", "update", "cancel"], str]

_CANCEL_MARGIN = 0.5
_UPDATE_INTERVAL_S, _URGENT_INTERVAL_S = 1.0, 0.5
_URGENT_MAGNITUDE_STEP = 0.3
_MAGNITUDE_STEP = 0.1
_MOVE_KM = 3.0
_URGENT_INTENSITY_STEP = 1.0
_INTENSITY_STEP = 0.5
_SETTLING_INTENSITY_STEP, _SETTLING_INTERVAL_S = 0.2, 5.0
"""A smaller change of the forecast is issued too, but seldom, so that the last version is the best."""
_FOLLOW_UP_S = 120.0


@dataclass(frozen=True)
class Policy:
    """When an earthquake is worth an alert, an update or a cancel."""

    min_stations: int = 4
    """Stations with a clear P. An S pick or a doubtful P counts for half, and three with P are the least."""
    min_magnitude: float | None = 3.0
    """None alerts on every event, even one with no magnitude."""
    alert_without_gains: bool = True
    """Whether a strong event alerts, with no magnitude, when none of its stations has a gain."""
    from_source: bool = True
    """Whether located earthquakes alert. Without it, picks are stored and only shaking alerts."""
    shaking_intensity: float | None = 4.0
    """The measured intensity that alerts with no source, if a neighbour bears it out. None never does."""
    max_uncertainty_km: float = 200.0
    max_age_s: float = 60.0
    """No first alert is issued longer than this after the first P."""

    @property
    def follow_s(self) -> float:
        """How long after the first P an alert is still kept up to date."""
        return self.max_age_s + _FOLLOW_UP_S

    def decide(
        self, draft: Alert, last: Alert | None, age_s: float, now_ns: int, is_strong: bool = False
    ) -> Decision | None:
        """What to issue and why, given the last version that any centre issued.

        `age_s` is the time since the first P. `is_strong` marks a strong event that no gain could measure.
        """
        if last is None or last.kind == "cancel":
            return None if self.objection(draft, age_s, is_strong) else ("alert", "")
        if age_s > self.follow_s:
            return None
        if draft.kind == "cancel":
            return "cancel", draft.reason or "the event was withdrawn"
        margin = max(_CANCEL_MARGIN, draft.magnitude_uncertainty or 0)
        if draft.basis == "source" and _is_below(draft.magnitude, self.min_magnitude, margin):
            return "cancel", f"the magnitude is now {draft.magnitude:.1f}"
        return ("update", "") if _is_news(draft, last, now_ns) else None

    def objection(self, draft: Alert | Event, age_s: float, is_strong: bool = False) -> str | None:
        """Why an earthquake gets no first alert, or None."""
        if draft.status == "withdrawn" if isinstance(draft, Event) else draft.kind == "cancel":
            return "it was withdrawn"
        is_felt = isinstance(draft, Alert) and draft.basis != "source"
        if not is_felt and (objection := self._objection_to_source(draft, is_strong)):
            return objection
        if age_s < -self.max_age_s:
            return "it lies in the future, so the stations' clocks are wrong"
        return f"its first P is over {self.max_age_s:g} s old" if age_s > self.max_age_s else None

    def _objection_to_source(self, draft: Alert | Event, is_strong: bool) -> str | None:
        excused = self.min_magnitude is None or (is_strong and self.alert_without_gains)
        if draft.magnitude is None and not excused:
            return "it has no magnitude"
        if _is_below(draft.magnitude, self.min_magnitude):
            return f"its magnitude is below {self.min_magnitude:g}"
        if draft.uncertainty_km > self.max_uncertainty_km:
            return f"its place is uncertain by over {self.max_uncertainty_km:g} km"
        return None


def _is_below(magnitude: float | None, limit: float | None, margin: float = 0.0) -> bool:
    return magnitude is not None and limit is not None and magnitude < limit - margin


def _growth(draft: Alert, last: Alert) -> float:
    return round((draft.magnitude or 0) - (last.magnitude or 0), 2)


def _is_news(draft: Alert, last: Alert, now_ns: int) -> bool:
    growth = _growth(draft, last)
    rise = draft.max_intensity - last.max_intensity if draft.max_intensity and last.max_intensity else 0
    waited_s = (now_ns - last.issued_ns) / NS
    if growth >= _URGENT_MAGNITUDE_STEP or rise >= _URGENT_INTENSITY_STEP:
        return waited_s >= _URGENT_INTERVAL_S
    return waited_s >= _UPDATE_INTERVAL_S and waited_s >= _interval_s(draft, last)


@lru_cache(maxsize=256)
def _interval_s(draft: Alert, last: Alert) -> float:
    """How long after the last version a draft that is not urgent becomes news. Every round asks again."""
    growth = _growth(draft, last)
    if abs(growth) >= _MAGNITUDE_STEP or abs(draft.time_ns - last.time_ns) >= NS or draft.basis != last.basis:
        return _UPDATE_INTERVAL_S
    if distance_km(draft.latitude, draft.longitude, last.latitude, last.longitude) >= _MOVE_KM:
        return _UPDATE_INTERVAL_S
    change = forecast_change(draft, last) if draft.observations or last.observations else 0.0
    if change >= _INTENSITY_STEP:
        return _UPDATE_INTERVAL_S
    return _SETTLING_INTERVAL_S if change >= _SETTLING_INTENSITY_STEP else math.inf

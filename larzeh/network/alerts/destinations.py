"""A destination: a sink, and its choice of alerts and notices. Configs list them under `receivers`."""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Literal

from larzeh.network.alerts.forecast import max_intensity
from larzeh.network.alerts.notices import Notice
from larzeh.network.messages.alert import Alert
from larzeh.network.sinks import Sink

Topic = Literal["alerts", "onsite", "faults", "heartbeats"]
TOPICS: dict[str, Topic] = {"onsite": "onsite", "fault": "faults", "heartbeat": "heartbeats"}
"""The topic of each type of notice."""


@dataclass(frozen=True)
class Destination:
    name: str
    sink: Sink
    min_magnitude: float | None = None
    exercises: bool = False
    min_intensity: float | None = None
    """At one of `sites`, or with none anywhere."""
    sites: frozenset[str] = frozenset()
    """The names of the centre's sites that it is told of. Empty means all."""
    within_km: float | None = None
    """From the epicentre to one of `sites`."""
    send: frozenset[Topic] = frozenset({"alerts"})
    stations: tuple[str, ...] = ("*",)
    """Patterns for the stations whose on-site warnings it takes."""
    max_per_s: float = 2.0
    """Updates of one alert that come faster are held, and give way to newer ones."""
    key: str = ""
    """A hash of its address, which is the same at every centre that has it."""

    @property
    def takes_every_alert(self) -> bool:
        return self.min_magnitude is None and self.min_intensity is None and self.within_km is None

    def is_concerned(self, alert: Alert) -> bool:
        """Whether a version meets all its thresholds."""
        if alert.magnitude is None:
            # Strong shaking has been measured, so the lack of a magnitude must not hold the warning back.
            if self.min_magnitude is not None and alert.basis == "source":
                return False
        elif self.min_magnitude is not None and alert.magnitude < self.min_magnitude:
            return False
        if not self.sites:
            return self.min_intensity is None or self._is_strong(max_intensity(alert))
        return any(
            self._is_strong(site.intensity) and (self.within_km is None or site.distance_km <= self.within_km)
            for site in alert.sites
            if site.name in self.sites
        ) or (self.min_intensity is None and self.within_km is None)

    def _is_strong(self, intensity: float | None) -> bool:
        return self.min_intensity is None or (intensity is not None and intensity >= self.min_intensity)

    def with_own_sites(self, alert: Alert) -> Alert:
        if not self.sites:
            return alert
        return replace(alert, sites=tuple(site for site in alert.sites if site.name in self.sites))

    def takes(self, notice: Notice) -> bool:
        if TOPICS[notice.type] not in self.send or (notice.exercise and not self.exercises):
            return False
        code = str(notice.details.get("station", "")).upper()
        return notice.type != "onsite" or any(fnmatchcase(code, pattern) for pattern in self.stations)

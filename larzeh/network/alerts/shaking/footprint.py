"""Works out when an earthquake shakes each sensor, and so which of the logged shaking is its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from larzeh.network.alerts.intensity import MIN_INTENSITY, attenuation
from larzeh.network.alerts.shaking.log import Peak, ShakingLog
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.magnitudes import MAX_STATIONS
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, fading_s, peak_s, rupture_s
from larzeh.times import NS

CODA_S = 180
"""How long after P shaking can still belong to the earthquake."""
MAX_EXCESS = 3.5
"""Shaking that is this many intensity units over the prediction is another earthquake's. A first magnitude
can be two units low."""
STRONG_MAGNITUDE, _UNMEASURED_MAGNITUDE = 7.0, 4.0
"""They stand in for a magnitude in telling whose shaking is whose, with and without strong shaking."""
_EARLY_S = 2.0
# The origin may be rough, and taking an earthquake's own shaking for another's would raise a second alert.
_LATE_S, _LATE_SHARE = 3.5, 0.1
_BACKGROUND_S, _SIZING_S = 5, 15
_FAINTEST = -1.0
"""Below this predicted intensity, what a sensor reports is not the earthquake."""


class PointSource(NamedTuple):
    time_s: float
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float
    uncertainty_km: float

    @classmethod
    def of(cls, origin: Event | Alert) -> "PointSource":
        is_strong = isinstance(origin, Alert) and origin.basis == "shaking"
        assumed = STRONG_MAGNITUDE if is_strong else _UNMEASURED_MAGNITUDE
        place = origin.latitude, origin.longitude, origin.depth_km
        magnitude = assumed if origin.magnitude is None else origin.magnitude
        return cls(origin.time_ns / NS, *place, magnitude, origin.uncertainty_km)


class Footprint:
    """A source's predicted intensity and times at each row of a log. Times are whole seconds."""

    def __init__(self, source: PointSource, log: ShakingLog, travel: TravelTimes) -> None:
        self.source, self._log = source, log
        away_km = distance_km(source.latitude, source.longitude, log.places[:, 0], log.places[:, 1])
        hypocentral_km = np.hypot(away_km, source.depth_km)
        p_s, s_s = (travel.seconds(phase, away_km, source.depth_km) for phase in ("P", "S"))
        peaked_s = peak_s(s_s, hypocentral_km) + rupture_s(source.magnitude)
        coda_s = fading_s(s_s, hypocentral_km, source.magnitude)
        early_s = _EARLY_S + min(source.uncertainty_km, 60) / CRUSTAL_P_KM_S
        self.predicted = attenuation(source.magnitude, hypocentral_km)
        self.start_s = np.floor(source.time_s + p_s - early_s).astype(int)
        self.peaked_s = np.ceil(source.time_s + peaked_s + 1).astype(int)
        """By when the strongest shaking should have come."""
        self.coda_s = np.ceil(source.time_s + coda_s + _LATE_S + _LATE_SHARE * s_s).astype(int)
        """From when a rise in the shaking is another earthquake."""
        nearest_s = np.sort(self.peaked_s)[:MAX_STATIONS]
        sizing_s = min(_SIZING_S + 3 * rupture_s(source.magnitude), 3 * _SIZING_S)
        self.sized_s = int(nearest_s[len(nearest_s) // 2]) + sizing_s if len(nearest_s) else source.time_s
        """By when the stations that give the magnitude have had their strongest waves."""
        self.felt_until_s = int(self.coda_s[self.predicted > MIN_INTENSITY].max(initial=round(source.time_s)))

    def explains(self, row: int, second: int, in_coda: bool = True) -> bool:
        """Whether a logged second can be this earthquake's."""
        if second < self.start_s[row] or self._log.intensity(row, second) > self.predicted[row] + MAX_EXCESS:
            return False
        if second < self.coda_s[row]:
            return True
        return in_coda and bool(second < self._end_s(np.array([row]))[0])

    def peaks(self, others: Sequence["Footprint"]) -> list[Peak]:
        """Each station's peak, up to the arrival of any of the other earthquakes that is stronger there.

        Where a stronger one had not yet peaked when this one came, the whole peak may be background.
        """
        rows = np.flatnonzero(self.predicted > _FAINTEST)
        start_s, end_s = self.start_s[rows], self._end_s(rows)
        overlapped = np.zeros(len(self.predicted), bool)
        for other in others:
            stronger, later = other.predicted[rows] > self.predicted[rows], other.start_s[rows] > start_s
            end_s = np.where(stronger & later, np.minimum(end_s, other.start_s[rows]), end_s)
            overlapped[rows] |= stronger & ~later & (other.peaked_s[rows] > start_s)
        cut_short = np.zeros(len(self.predicted), bool)
        cut_short[rows] = end_s < self.peaked_s[rows]
        return [
            peak._replace(
                understated=peak.understated or bool(cut_short[peak.row]),
                background=peak.intensity if overlapped[peak.row] else peak.background,
            )
            for peak in self._log.peaks(rows, start_s, end_s, _BACKGROUND_S)
            if peak.intensity <= self.predicted[peak.row] + MAX_EXCESS
        ]

    def _end_s(self, rows: np.ndarray) -> np.ndarray:
        coda_s = self.coda_s[rows]
        return self._log.first_rise(rows, coda_s, np.maximum(coda_s, self.start_s[rows] + CODA_S))

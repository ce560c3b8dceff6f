"""Which stations are live, muted or suspect, when each was listening, and when it shook."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.association.shaking_store import ShakingStore
from larzeh.network.messages.station import Heartbeat
from larzeh.picks import Pick, station_code
from larzeh.seismology.geometry import distance_km
from larzeh.times import NS
from larzeh.waveforms.stations import Station, Stations

LIVE_S = 60
"""Longer than a quiet channel at 20 Hz takes to fill a record."""
_KEPT_SPANS = 32
_KEPT_RANKINGS = 512


class Suspicion(NamedTuple):
    """A fault that the centre found from a station's residuals. It holds for data from `since_s` on."""

    fault: str
    detail: str
    since_s: float


@dataclass(slots=True)
class _Heard:
    station: Station
    beat: Heartbeat | None = None
    latest_ns: int = 0
    listening: dict[int, int] = field(default_factory=dict)
    """The start and end of each span in which it would have announced a P."""
    faulty: list[list[int]] = field(default_factory=list)
    """The same for the spans in which its node did not trust its picks."""


class StationStatus:
    def __init__(self, stations: Stations) -> None:
        self.muted: set[str] = set()
        self.suspects: dict[str, Suspicion] = {}
        self.shaking = ShakingStore()
        self._stations = stations
        self._heard: dict[str, _Heard] = {}
        self._places: tuple[list[Station], Any] | None = None
        self._ranked = lru_cache(maxsize=_KEPT_RANKINGS)(self._rank)

    def note(self, station: Station, time_ns: int, beat: Heartbeat | None = None) -> None:
        """Any message shows that a station exists; only a heartbeat says that it has nothing to report."""
        heard = self._heard.get(station.code)
        if heard is None or heard.station is not station:
            heard = self._heard[station.code] = _Heard(station)
            self._places = None
            self._ranked.cache_clear()
        if beat:
            _note_spans(heard, beat)
            # A station whose clock has been set right starts a new span, earlier than its last.
            if not heard.beat or beat.heard_ns > heard.beat.heard_ns or beat.since_ns != heard.beat.since_ns:
                heard.beat, heard.latest_ns = beat, time_ns
        heard.latest_ns = max(heard.latest_ns, time_ns)

    def sensor_of(self, pick: Pick) -> Station | None:
        """The pick's station, at the place of the sensor that made it."""
        return self._stations.sensor_at(station_code(pick.sensor), pick.time_ns, *pick.sensor[2:])

    def data_time_ns(self) -> int:
        """The latest time that several stations have reached, so that a few wrong clocks cannot move it."""
        times = sorted(heard.latest_ns for heard in self._heard.values())
        return times[-1 - min(len(times) // 3, 2 + len(times) // 20)] if times else 0

    def nearest(self, latitude: float, longitude: float) -> Iterator[tuple[Station, float]]:
        """The stations that have been heard and are not muted, each with its distance, nearest first."""
        ranked = zip(*self._ranked(latitude, longitude), strict=True)
        return (near for near in ranked if near[0].code not in self.muted) if self.muted else ranked

    def _rank(self, latitude: float, longitude: float) -> tuple[list[Station], list[float]]:
        if self._places is None:
            heard = [each.station for each in self._heard.values()]
            self._places = heard, np.array([(s.latitude, s.longitude) for s in heard]).reshape(-1, 2).T.copy()
        stations, (latitudes, longitudes) = self._places
        away_km = distance_km(latitude, longitude, latitudes, longitudes)
        order = np.lexsort((latitudes, away_km))
        return [stations[i] for i in order.tolist()], away_km[order].tolist()

    def has_sound_picks(self, code: str, time_s: float) -> bool:
        """Whether a pick of that time may be used."""
        suspicion = self.suspects.get(code)
        if code in self.muted or (suspicion and suspicion.fault == "clock" and time_s >= suspicion.since_s):
            return False
        heard = self._heard.get(code)
        if heard is None or not heard.faulty:
            return True
        time_ns = time_s * NS
        if heard.beat and not heard.beat.has_sound_picks and time_ns >= heard.beat.heard_ns:
            return False
        return not any(start_ns <= time_ns <= end_ns for start_ns, end_ns in heard.faulty)

    def is_usable(self, code: str) -> bool:
        """Whether its amplitudes may be used, as far as the centre knows. Its node marks the others."""
        suspicion = self.suspects.get(code)
        return code not in self.muted and not (suspicion and suspicion.fault == "gain")

    def settled_s(self, code: str, from_s: float) -> float | None:
        """Up to when a station would have announced a P since `from_s`. None if it was not listening then."""
        heard = self._heard.get(code)
        if heard and heard.beat and heard.beat.is_witness and self.has_sound_picks(code, from_s):
            for since_ns, settled_ns in heard.listening.items():
                if since_ns <= from_s * NS <= settled_ns:
                    return settled_ns / NS
        return None

    def rows(self, now_ns: int) -> list[dict[str, Any]]:
        return [self._row(station, now_ns) for station in self._stations]

    def _fault(self, code: str) -> tuple[str | None, str | None]:
        heard = self._heard.get(code)
        beat = heard.beat if heard else None
        if not (beat and beat.fault) and code in self.suspects:
            return self.suspects[code][:2]
        return (beat.fault, beat.fault_detail) if beat else (None, None)

    def _row(self, station: Station, now_ns: int) -> dict[str, Any]:
        heard = self._heard.get(station.code)
        beat = heard.beat if heard else None
        fault, detail = self._fault(station.code)
        return {
            "code": station.code,
            "name": station.name,
            "latitude": station.latitude,
            "longitude": station.longitude,
            "heard_until_ns": beat.heard_ns if beat else None,
            "live": bool(beat and abs(now_ns - beat.heard_ns) <= LIVE_S * NS),
            "muted": station.code in self.muted,
            "gaps": beat.gaps if beat else 0,
            "spool_depth": beat.spooled if beat else None,
            "fault": fault,
            "fault_detail": detail,
        }


def _note_spans(heard: _Heard, beat: Heartbeat) -> None:
    if beat.settled_ns > heard.listening.get(beat.since_ns, beat.since_ns - 1):
        heard.listening[beat.since_ns] = beat.settled_ns
        if len(heard.listening) > _KEPT_SPANS:
            del heard.listening[next(iter(heard.listening))]
    last = heard.beat
    if last and not last.has_sound_picks and heard.faulty and beat.heard_ns > last.heard_ns:
        heard.faulty[-1][1] = max(
            heard.faulty[-1][1], last.heard_ns if beat.has_sound_picks else beat.heard_ns
        )
    elif not beat.has_sound_picks and (last is None or beat.heard_ns > last.heard_ns):
        heard.faulty = [*heard.faulty[1 - _KEPT_SPANS :], [beat.heard_ns, beat.heard_ns]]

"""Finds the stations whose times or amplitudes are always off, and clears them when they agree again."""

from collections import deque
from itertools import islice
from statistics import median

from larzeh.network.association.observing import NEIGHBOURS
from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenEvent, PickStore
from larzeh.network.association.station_status import StationStatus, Suspicion
from larzeh.network.association.thresholds import CLEAR_SNR, Thresholds
from larzeh.seismology.travel_times import TravelTimes

_EVENTS, _MIN_STATIONS, _MARGIN_S = 3, 6, 15.0
_DETAILS = {
    "clock": "its P was {offset:+.1f} s off in each of the last {count} earthquakes; check its clock",
    "gain": "its magnitude was {offset:+.1f} off in each of the last {count} earthquakes; check its gain",
}


class ResidualWatch:
    def __init__(
        self, picks: PickStore, status: StationStatus, travel: TravelTimes, limits: Thresholds
    ) -> None:
        self._picks, self._status, self._travel, self._limits = picks, status, travel, limits
        self._offsets: dict[tuple[str, str], deque[float]] = {}

    def judge(self, event: OpenEvent, now_s: float) -> None:
        """Notes each near station's residuals in an event that has settled."""
        limits, origin = self._limits, event.origin
        if len(event.of_phase("P")) < _MIN_STATIONS:
            return
        near = islice(self._status.nearest(origin.latitude, origin.longitude), NEIGHBOURS)
        stations = [station for station, _ in near]
        for station, _, p_s, s_s in zip(stations, *paths(self._travel, origin, stations), strict=True):
            # A suspect's pick is in no event, and a late one may have been taken for the S.
            clear = [
                pick.time_s - p_s
                for pick in self._picks.at(station.code, p_s - _MARGIN_S, s_s + _MARGIN_S)
                if pick.message.phase == "P" and pick.event in (None, event) and (pick.snr or 0) >= CLEAR_SNR
            ]
            if clear:
                allowed_s = limits.clock_offset_s + limits.p_model_error * (p_s - origin.time_s)
                self._note(station.code, "clock", min(clear, key=abs), allowed_s, now_s)
        if event.magnitude is not None:
            for code, value in event.station_magnitudes.items():
                self._note(code, "gain", value - event.magnitude, limits.magnitude_offset, now_s)

    def _note(self, code: str, fault: str, offset: float, allowed: float, now_s: float) -> None:
        suspects, count = self._status.suspects, _EVENTS
        if abs(offset) <= allowed:
            self._offsets.pop((code, fault), None)
            if code in suspects and suspects[code].fault == fault:
                del suspects[code]
            return
        offsets = self._offsets.setdefault((code, fault), deque(maxlen=count))
        offsets.append(offset)
        if len(offsets) == count and max(offsets) - min(offsets) < allowed:
            detail = _DETAILS[fault].format(offset=median(offsets), count=count)
            suspects.setdefault(code, Suspicion(fault, detail, now_s))

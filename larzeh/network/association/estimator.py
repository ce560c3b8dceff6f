"""Computes an event's magnitude from the ground motion at its stations, for as long as they shake."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenEvent, PickStore
from larzeh.network.association.station_status import StationStatus
from larzeh.network.magnitude import KuyukAllen, Relation, WuZhao
from larzeh.network.magnitude.readings import TrainTimes, p_reading, train_readings
from larzeh.seismology import wave_trains
from larzeh.seismology.joint_magnitude import Magnitude, joint_magnitude, plain_magnitude
from larzeh.seismology.magnitudes import MAX_DISTANCE_KM, MAX_STATIONS, Attenuation, ScaleReading
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import FADING_S
from larzeh.waveforms.settings import SLOWEST_RECORD_S
from larzeh.waveforms.stations import Station

_SEARCHED_STATIONS = 40
_SMALL = 4.5
"""Below this magnitude a rupture ends within the P window, so P shows its whole size."""
_MAX_EXCESS = 2.0
"""Shaking that reads this much over a small earthquake's P is that of another, which may not be known yet."""
_NEW_SOURCE_SNR = 5.0
_ROUNDS = 5


class MagnitudeEstimator:
    def __init__(
        self,
        relation: Relation,
        attenuation: Attenuation,
        travel: TravelTimes,
        status: StationStatus,
        picks: PickStore,
    ) -> None:
        self._relation, self._attenuation = relation, attenuation
        self._travel, self._status, self._picks = travel, status, picks

    def estimate(self, event: OpenEvent, others: Sequence[OpenEvent]) -> Magnitude:
        """`others` are the events before and after it whose waves may overlap its own."""
        first_waves = self._p_readings(event)
        # The curves that join the scales were fitted to our own relations.
        if not isinstance(self._relation, KuyukAllen | WuZhao):
            return plain_magnitude([each for each in first_waves if self._status.is_usable(each.station)])
        found = from_p = self._joined(first_waves)
        highest = from_p.value + _MAX_EXCESS if from_p.value and from_p.value < _SMALL else math.inf
        assumed = -math.inf
        # How long to listen, and to which other earthquakes, depends on the magnitude itself.
        for _ in range(_ROUNDS):
            trains = [
                reading
                for reading in self._train_readings(event, others, assumed)
                if reading.value < highest and (from_p.value is not None or reading.bound != "lower")
            ]
            found = self._joined(first_waves + trains) if trains else from_p
            if found.value is None or found.value < assumed + 0.5 or (found.value < _SMALL and not others):
                break
            assumed = math.floor(2 * found.value) / 2
        return found

    def _joined(self, readings: list[ScaleReading]) -> Magnitude:
        usable = self._status.is_usable
        return joint_magnitude(
            [each for each in readings if usable(each.station)],
            [each for each in readings if not usable(each.station)],
        )

    def _p_readings(self, event: OpenEvent) -> list[ScaleReading]:
        firsts, seconds = dict(islice(event.of_phase("P").items(), MAX_STATIONS)), event.of_phase("S")
        found = paths(self._travel, event.origin, [pick.station for pick in firsts.values()])
        readings = []
        for (code, pick), away_km, p_s, s_s in zip(firsts.items(), *found, strict=True):
            s_delay_s = min(s_s - p_s, seconds[code].time_s - pick.time_s if code in seconds else math.inf)
            place = away_km, event.origin.depth_km
            reading = p_reading(code, self._relation, pick.motions.values(), *place, s_delay_s)
            if reading and away_km <= MAX_DISTANCE_KM:
                readings.append(reading)
        return readings

    def _train_readings(
        self, event: OpenEvent, others: Sequence[OpenEvent], magnitude: float
    ) -> list[ScaleReading]:
        origin, shaking = event.origin, self._status.shaking
        near = islice(self._status.nearest(origin.latitude, origin.longitude), _SEARCHED_STATIONS)
        stations = [each for each, km in near if each.code in shaking and km <= MAX_DISTANCE_KM]
        if not stations:
            return []
        # An earthquake that is much smaller cannot spoil this one's peaks.
        rivals = [
            self._trains(other, stations, other.magnitude)[1:]
            for other in others
            if other.magnitude is None or other.magnitude > magnitude - 1
        ]
        readings: list[ScaleReading] = []
        read = 0
        trains = self._trains(event, stations, magnitude)
        for i, (hypocentral_km, p_s, peak_s, end_s) in enumerate(zip(*trains, strict=True)):
            code = stations[i].code
            if any(
                its_p_s[i] <= p_s and its_end_s[i] > peak_s + FADING_S for its_p_s, _, its_end_s in rivals
            ):
                continue
            if magnitude < _SMALL:
                end_s = self._next_onset_s(event, code, p_s, end_s)
            end_s = min([end_s, *(its_p_s[i] for its_p_s, _, _ in rivals if its_p_s[i] > p_s)])
            quiet_s = (self._status.settled_s(code, p_s) or 0) - SLOWEST_RECORD_S
            span = TrainTimes(p_s, peak_s, end_s, quiet_s)
            found = train_readings(
                stations[i], shaking.sensors(code), hypocentral_km, span, self._attenuation
            )
            readings += found
            read += any(each.bound != "upper" for each in found)
            if read == MAX_STATIONS:
                break
        return readings

    def _trains(
        self, event: OpenEvent, stations: Sequence[Station], magnitude: float | None
    ) -> list[list[float]]:
        """Give the stations' hypocentral distances, and the times of P, of the peak and of its fading."""
        origin, found = event.origin, paths(self._travel, event.origin, stations)
        below_km = [origin.depth_km + each.elevation_m / 1000 for each in stations]
        away_km, s_s = np.hypot(found.distance_km, below_km), np.subtract(found.s_s, origin.time_s)
        later_s = wave_trains.peak_s(s_s, away_km), wave_trains.fading_s(s_s, away_km, magnitude)
        return [away_km.tolist(), list(found.p_s), *((origin.time_s + each).tolist() for each in later_s)]

    def _next_onset_s(self, event: OpenEvent, code: str, p_s: float, end_s: float) -> float:
        """When the next clear P that is not the event's own reaches a station."""
        onsets_s = (
            pick.time_s
            for pick in self._picks.at(code, p_s + FADING_S / 2, end_s)
            if pick.message.phase == "P" and pick.event is not event and (pick.snr or 0) >= _NEW_SOURCE_SNR
        )
        return next(onsets_s, end_s)

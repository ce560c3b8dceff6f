"""Computes an event's magnitude from the ground motion at its stations, for as long as they shake."""

import math
from collections.abc import Sequence
from itertools import islice, takewhile

import numpy as np

from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenEvent, PickStore
from larzeh.network.association.station_status import StationStatus
from larzeh.network.magnitude import KuyukAllen, Relation, WuZhao
from larzeh.network.magnitude.readings import TrainTimes, p_reading, train_readings
from larzeh.seismology import wave_trains
from larzeh.seismology.joint_magnitude import RARITY, SEEN_RARITY, Magnitude, joint_magnitude, plain_magnitude
from larzeh.seismology.magnitudes import MAX_DISTANCE_KM, MAX_STATIONS, Attenuation, ScaleReading
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import FADING_S, rupture_km
from larzeh.waveforms.settings import SLOWEST_RECORD_S
from larzeh.waveforms.stations import Station

_SEARCHED_STATIONS = 40
_SMALL = 4.5
"""Below this magnitude a rupture ends within the P window, so P shows its whole size."""
_MAX_EXCESS = 2.0
"""Shaking that reads this much over a small earthquake's P is that of another, which may not be known yet."""
_NEW_SOURCE_SNR = 5.0
_ROUNDS = 5
_GREAT, _RUPTURES_AWAY = 6.5, 4
_PER_DECADE_KM = 2.2
"""How much larger a source must be to make the same waves from ten times as far."""
_CAUTION = 0.3
"""How many of the standard deviations that the distance adds are taken off. A version can always say more."""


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
        # The curves that join the scales were fitted to our own relations.
        self._is_calibrated = isinstance(relation, KuyukAllen | WuZhao)
        # Compiling must not wait for the first earthquake.
        joint_magnitude([ScaleReading("", "Mpd", 0, 1, 1)] * 2)

    def estimate(self, event: OpenEvent, others: Sequence[OpenEvent]) -> Magnitude:
        """`others` are the events before and after it whose waves may overlap its own."""
        found = self._at_its_origin(event, others)
        if found.value is None:
            return found
        error = _PER_DECADE_KM * event.range_error
        uncertainty = math.hypot(found.uncertainty or 0, error)
        caution = _CAUTION * self._is_calibrated
        return found._replace(value=found.value - caution * error**2 / uncertainty, uncertainty=uncertainty)

    def _at_its_origin(self, event: OpenEvent, others: Sequence[OpenEvent]) -> Magnitude:
        first_waves = self._p_readings(event)
        if not self._is_calibrated:
            return plain_magnitude([each for each in first_waves if self._status.is_usable(each.station)])
        # Among a larger earthquake's aftershocks, the small ones are seen too.
        follows = any(
            other.first_s < event.first_s and (other.magnitude or 0) > _SMALL + 1 for other in others
        )
        prior = RARITY if follows else SEEN_RARITY, event.length_km
        found = from_p = self._joined(first_waves, *prior)
        is_small = from_p.value and from_p.value + (from_p.uncertainty or 0) < _SMALL + 0.4
        highest = (from_p.value or 0) + _MAX_EXCESS if is_small else math.inf
        assumed = math.floor(2 * (from_p.value or 0)) / 2
        # How long to listen, and to which other earthquakes, depends on the magnitude itself.
        for _ in range(_ROUNDS):
            trains = [
                reading
                for reading in self._train_readings(event, others, assumed)
                if reading.value < highest and (from_p.value is not None or reading.bound != "lower")
            ]
            found = self._joined(first_waves + trains, *prior) if trains else from_p
            if found.value is None or found.value < assumed + 0.5 or (found.value < _SMALL and not others):
                break
            assumed = math.floor(2 * found.value) / 2
        return found

    def _joined(self, readings: list[ScaleReading], rarity: float, length_km: float) -> Magnitude:
        usable = self._status.is_usable
        return joint_magnitude(
            [each for each in readings if usable(each.station)],
            [each for each in readings if not usable(each.station)],
            rarity=rarity,
            least_length_km=length_km,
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
        shaking = self._status.shaking
        stations = self._witnesses(event, magnitude)
        if not stations:
            return []
        # An earthquake that is much smaller cannot spoil this one's peaks, and nor can a part of its rupture.
        rivals = [
            self._trains(other, stations, other.magnitude)[1:]
            for other in others
            if (other.magnitude is None or other.magnitude > magnitude - 1)
            and not (magnitude >= _GREAT and 0 < other.first_s - event.first_s < event.owns_s)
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

    def _witnesses(self, event: OpenEvent, magnitude: float) -> list[Station]:
        """Give the nearest stations that shook. Those beside a long rupture feel only a part of it."""
        origin, shaking = event.origin, self._status.shaking
        near = list(islice(self._status.nearest(origin.latitude, origin.longitude), _SEARCHED_STATIONS))
        reach_km = _RUPTURES_AWAY * rupture_km(magnitude)
        if len(near) > MAX_STATIONS and near[MAX_STATIONS][1] < reach_km:
            within = takewhile(
                lambda each: each[1] < reach_km, self._status.nearest(origin.latitude, origin.longitude)
            )
            shook = [each for each in within if each[0].code in shaking]
            near = (
                [shook[len(shook) * i // MAX_STATIONS] for i in range(MAX_STATIONS)]
                if len(shook) > MAX_STATIONS
                else near
            )
        return [each for each, km in near if each.code in shaking and km <= MAX_DISTANCE_KM]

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

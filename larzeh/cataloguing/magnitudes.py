"""Makes earthquakes' magnitudes of their stations' amplitudes, and learns the stations' terms."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice, repeat
from statistics import median, stdev

from larzeh.cataloguing.amplitudes import HIDDEN, MAX_S_OVER_P, by_station
from larzeh.cataloguing.records import Measurement
from larzeh.picks import Pick
from larzeh.seismology.ground_motion import NO_DATA
from larzeh.seismology.joint_magnitude import joint_magnitude
from larzeh.seismology.magnitudes import (
    MAX_DISTANCE_KM,
    MAX_STATIONS,
    Attenuation,
    Bound,
    ScaleReading,
    SensorAmplitude,
    counted,
    wood_anderson_of_velocity_m,
)
from larzeh.seismology.peak_velocity import WINDOW_S
from larzeh.seismology.records import Earthquake, NetworkMagnitude, StationMagnitude
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

LARGE = 5.8
"""From this magnitude up ML reads low, and Mj takes its place."""
FROM_PICKS = "estimated from the picks' peak velocities"
ONLY_P = "only its P picks have amplitudes"
SATURATED = "ML saturates at this size, and too few stations record long periods"
NO_AMPLITUDES = (
    "there are no waveforms of its stations at that time, and its picks have no peak velocities "
    "in a column that names its unit, such as amplitude_m_s"
)
TOO_FAR = f"no station within {MAX_DISTANCE_KM:g} km picked it"

_TERM_EARTHQUAKES, _TERM_STATIONS = 1000, 4
_MIN_TERM_EARTHQUAKES = 3
# A term from n earthquakes is n / (n + this) of their median residual.
_SHRINKAGE_EARTHQUAKES = 1.0
_LATER_EARTHQUAKES = 3


def measured(
    earthquakes: Iterable[Earthquake], measurements: Iterable[Measurement], stations: Stations
) -> Iterator[tuple[Earthquake, list[Measurement]]]:
    """Join the two, which come in the same order. Picks' amplitudes stand in where waveforms gave none."""
    groups = groupby(measurements, lambda each: each.event)
    event_id, group = next(groups, ("", iter(())))
    coming = chain(earthquakes, repeat(None))
    later = deque(islice(coming, _LATER_EARTHQUAKES))
    while earthquake := later.popleft():
        later.append(next(coming))
        own = []
        if event_id and earthquake.id == event_id:
            own = list(group)
            event_id, group = next(groups, ("", iter(())))
        if not any(each.amplitudes for each in own):
            own = list(_of_picks(earthquake, filter(None, later), stations)) or own
        yield earthquake, own


def carried(
    earthquake: Earthquake, own: Sequence[Measurement], earlier: Earthquake | None, stations: Stations
) -> list[Measurement]:
    """Add the amplitudes of an earlier solution, at the stations whose waveforms are not at hand now."""
    found = {each.station: each for each in own}
    stored: dict[str, list[tuple[SensorAmplitude, str]]] = defaultdict(list)
    for reading, amplitude, note in earlier.station_magnitudes if earlier else ():
        if amplitude and amplitude.rate_hz:
            stored[reading.station].append((amplitude, note))
    for code, away_km, _ in by_station(earthquake, stations) if stored else ():
        now = found.get(code)
        is_estimate = now and now.amplitudes and not now.amplitudes[0].rate_hz
        if code in stored and (now is None or now.note == NO_DATA or is_estimate):
            event, peaks = (earthquake.id, earthquake.origin.time_ns), [peak for peak, _ in stored[code]]
            found[code] = Measurement(*event, code, away_km, peaks, stored[code][0][1])
    return sorted(found.values(), key=lambda each: each.station)


def _of_picks(
    earthquake: Earthquake, later: Iterable[Earthquake], stations: Stations
) -> Iterator[Measurement]:
    if not any(phase.pick.amplitude_m_s for phase in earthquake.phases):
        return
    # A pick's window may reach the waves of the next earthquake.
    following: dict[str, list[Pick]] = defaultdict(list)
    for phase in (phase for other in later for phase in other.phases):
        following[phase.station].append(phase.pick)
    name, time_ns = earthquake.id, earthquake.origin.time_ns
    for code, away_km, phases in by_station(earthquake, stations):
        if peaks_m_s := {phase: peak for phase, each in phases.items() if (peak := each.pick.amplitude_m_s)}:
            peak_m_s, sensor = max(peaks_m_s.values()), next(iter(phases.values())).pick.sensor
            ceiling_m_s = MAX_S_OVER_P * peaks_m_s.get("P", peak_m_s)
            end_ns = max(each.pick.time_ns + WINDOW_S[phase] * NS for phase, each in phases.items())
            is_anothers = peak_m_s > ceiling_m_s or any(
                pick.time_ns < end_ns and 2 * (pick.amplitude_m_s or 0) > peak_m_s for pick in following[code]
            )
            bound: Bound | None = "lower" if "S" not in peaks_m_s else "upper" if is_anothers else None
            metres = wood_anderson_of_velocity_m(min(peak_m_s, ceiling_m_s), away_km)
            amplitude = SensorAmplitude("ML", sensor, 0, metres, WINDOW_S["S"], bound)
            note = {None: FROM_PICKS, "upper": HIDDEN, "lower": ONLY_P}[bound]
            yield Measurement(name, time_ns, code, away_km, [amplitude], note)


@dataclass
class Magnitudes:
    """Call `learn_terms` with a run's earthquakes, and then `sized` for each."""

    stations: Stations
    attenuation: Attenuation
    terms: dict[str, float] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    """From how many earthquakes each term was learned."""

    def keep_terms(self, terms: Mapping[str, float], counts: Mapping[str, int]) -> None:
        """Take an earlier run's terms, for the stations that have none of their own."""
        given = {s.code: s.magnitude_term for s in self.stations if s.magnitude_term is not None}
        self.terms, self.counts = {**terms, **given}, Counter(counts)

    def learn_terms(self, earthquakes: Iterable[Sequence[Measurement]]) -> None:
        """Find the terms that the stations lack, and the earthquakes' ML, in turn. Their median is 0."""
        self.keep_terms({}, {})
        given = set(self.terms)
        sure = (
            {r.station: r.value for r, *_ in self._readings(each) if r.scale == "ML" and not r.bound}
            for each in earthquakes
        )
        sizes = list(islice((each for each in sure if len(each) >= _TERM_STATIONS), _TERM_EARTHQUAKES))
        counts = Counter(code for each in sizes for code in each if code not in given)
        self.counts = Counter(
            {code: count for code, count in counts.items() if count >= _MIN_TERM_EARTHQUAKES}
        )
        learned = dict.fromkeys(self.counts, 0.0)
        for _ in range(4 if learned else 0):
            residuals = defaultdict(list)
            for each in sizes:
                middle = median(value + learned.get(code, 0) for code, value in each.items())
                for code, value in each.items():
                    residuals[code].append(middle - value)
            learned = {code: median(residuals[code]) for code in learned}
            level = 0 if given else median(learned.values())
            learned = {code: term - level for code, term in learned.items()}
        for code, count in self.counts.items():
            self.terms[code] = round(learned[code] * count / (count + _SHRINKAGE_EARTHQUAKES), 2)

    def sized(self, earthquake: Earthquake, measurements: Sequence[Measurement]) -> Earthquake:
        found = self._readings(measurements)
        local = [each for each in found if each.reading.scale == "ML"]
        if not local:
            is_near = measurements or any(by_station(earthquake, self.stations))
            note = _commonest([each.note for each in measurements] or [NO_AMPLITUDES if is_near else TOO_FAR])
            return replace(earthquake, magnitude_note=note)
        ml = _network_magnitude([each.reading for each in local])
        note = _commonest(each.note for each in local if each.reading.bound == ml.bound)
        magnitudes, nearest = [ml], sorted(found, key=lambda each: each.reading.hypocentral_km)
        long_period = [e.reading for e in nearest if e.reading.scale == "Mj" and e.reading.bound != "upper"]
        if len(long_period) > 1:
            readings = [each.reading for each in nearest if each.reading.scale == "ML"]
            size = joint_magnitude(counted(readings)[:MAX_STATIONS] + long_period[:MAX_STATIONS]).value
            if size and size >= LARGE:
                magnitudes = [_network_magnitude(long_period[:MAX_STATIONS])._replace(value=size), ml]
                note = note if magnitudes[0].bound else ""
        elif ml.value >= LARGE and not ml.bound:
            magnitudes, note = [ml._replace(bound="lower")], SATURATED
        types = {each.type for each in magnitudes}
        used = tuple(each for each in found if each.reading.scale in types)
        return replace(earthquake, magnitudes=tuple(magnitudes), station_magnitudes=used, magnitude_note=note)

    def _readings(self, measurements: Iterable[Measurement]) -> list[StationMagnitude]:
        return [
            StationMagnitude(
                amplitude.reading(code, away_km, self.attenuation, self.terms.get(code, 0)), amplitude, note
            )
            for _, _, code, away_km, amplitudes, note in measurements
            for amplitude in amplitudes
        ]


def _network_magnitude(readings: Sequence[ScaleReading]) -> NetworkMagnitude:
    used = counted(readings)
    values, (bound, count) = [r.value for r in used], Counter(r.bound for r in used).most_common(1)[0]
    scatter = stdev(values) if len(values) > 1 else None
    return NetworkMagnitude(
        used[0].scale, median(values), scatter, len(used), bound if 2 * count > len(used) else None
    )


def _commonest(notes: Iterable[str]) -> str:
    return next((note for note, _ in Counter(notes).most_common(1)), "")

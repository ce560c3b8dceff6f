"""The task that measures each earthquake's peaks in a station-day's waveforms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from larzeh.archive.inputs.selection import Selection
from larzeh.archive.jobs.plan import Job
from larzeh.archive.jobs.task import Result, Task, read_job
from larzeh.cataloguing.records import Measurement
from larzeh.picks import Sensor
from larzeh.seismology.clipping import first_clipped
from larzeh.seismology.conversion import LONG_PERIOD, WOOD_ANDERSON, Samples, band, pendulum
from larzeh.seismology.ground_motion import LEAD_S, NO_DATA, ArchivedChannel, Excerpt, UnmeasurableError
from larzeh.seismology.magnitudes import (
    MAX_DISTANCE_KM,
    NOISE_S,
    Attenuation,
    Bound,
    Scale,
    SensorAmplitude,
    Swing,
    best_amplitudes,
    horizontal_m,
)
from larzeh.seismology.records import Earthquake, Phase
from larzeh.seismology.velocity_model import VP_OVER_VS
from larzeh.seismology.wave_trains import FADING_S, RISE_S, fading_s, peak_s, rupture_s
from larzeh.signal.filters import filtered
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import identify
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

MAX_WINDOW_S = 150.0
MAX_S_OVER_P = 20.0
"""A peak that is more than this times that of its P waves is another earthquake's."""
CLIPPED = "the sensors clipped"
CUT_SHORT = "the strongest waves fall in a gap, past the records' end or among another earthquake's"
HIDDEN = "its waves do not stand clear of the noise, or of another earthquake's"

_INSTRUMENTS: dict[Scale, tuple[float, float]] = {"ML": WOOD_ANDERSON, "Mj": LONG_PERIOD}
_EARLY_S = 0.3
_P_OVER_S = 0.3
"""About how large an earthquake's P waves are beside its S waves."""
_NOISY, _ABOVE_MICROSEISM_HZ = 0.1, 1.0
_LONG_PERIOD_FROM_ML = 4.0


class Window(NamedTuple):
    """When an earthquake's waves pass a station. Times in seconds count from its origin."""

    event: str
    time_ns: int
    station: str
    hypocentral_km: float
    p_s: float
    s_s: float
    is_preceded: bool = False
    """Another earthquake's S comes just before its P, or between its P and its S."""
    has_twin: bool = False
    """The S of another, with at least as many picks, comes with its own."""
    next_p_s: float = math.inf
    next_s_s: float = math.inf

    def at_ns(self, seconds: float) -> int:
        return self.time_ns + round(seconds * NS)


class WindowJob(NamedTuple):
    job: Job
    windows: list[Window]

    def __str__(self) -> str:
        return f"the amplitudes of {self.job}"


def by_station(earthquake: Earthquake, stations: Stations) -> Iterator[tuple[str, float, dict[str, Phase]]]:
    """Give each station that is near enough, its hypocentral distance, and its first P and S."""
    phases: dict[str, dict[str, Phase]] = defaultdict(dict)
    for phase in earthquake.phases:
        phases[phase.station].setdefault(phase.pick.phase, phase)
    for code, own in phases.items():
        away_km, station = next(iter(own.values())).arrival.distance_km, stations.at(code)
        if station and away_km <= MAX_DISTANCE_KM:
            yield code, math.hypot(away_km, earthquake.origin.depth_km + station.elevation_m / 1000), own


def windows_of(earthquakes: Iterable[Earthquake], stations: Stations) -> dict[str, list[Window]]:
    """Give each station's windows: one for each earthquake that it picked."""
    found: dict[str, list[tuple[Window, int]]] = defaultdict(list)
    for earthquake in earthquakes:
        name, time_ns = earthquake.id, earthquake.origin.time_ns
        for code, away_km, own in by_station(earthquake, stations):
            times_s = {phase: (each.pick.time_ns - time_ns) / NS for phase, each in own.items()}
            p_s = times_s["P"] if "P" in own else times_s["S"] / VP_OVER_VS
            window = Window(name, time_ns, code, away_km, p_s, times_s.get("S", VP_OVER_VS * p_s))
            found[code].append((window, len(earthquake.phases)))
    return {code: list(_among_others(own)) for code, own in found.items()}


def _among_others(windows: list[tuple[Window, int]]) -> Iterator[Window]:
    windows.sort(key=lambda each: each[0].at_ns(each[0].s_s))
    for number, (window, picks) in enumerate(windows):
        for other, its_picks in windows[max(number - 2, 0) : number] + windows[number + 1 : number + 3]:
            p_s, s_s = (each + (other.time_ns - window.time_ns) / NS for each in (other.p_s, other.s_s))
            if abs(s_s - window.s_s) <= RISE_S:
                window = window._replace(has_twin=window.has_twin or its_picks >= picks)
            elif window.p_s - RISE_S < s_s < window.s_s:
                window = window._replace(is_preceded=True)
            elif window.s_s < s_s < min(window.next_s_s, 2 * MAX_WINDOW_S):
                window = window._replace(next_p_s=p_s, next_s_s=s_s)
        yield window


@dataclass(frozen=True)
class AmplitudeTask(Task):
    label = "measuring"

    stations: Stations
    selection: Selection
    components: Mapping[str, str]

    def do(self, job: WindowJob, summary: Summary) -> Result:
        start_ns = min(window.at_ns(window.p_s - _EARLY_S - LEAD_S) for window in job.windows)
        end_ns = max(window.at_ns(window.p_s + MAX_WINDOW_S + LEAD_S) for window in job.windows)
        packets, whole = read_job(job.job, self.selection, start_ns, end_ns, summary)
        return Result(measure(job.windows, packets, self.stations, self.components), summary, whole)


def measure(
    windows: Iterable[Window], packets: Iterable[Packet], stations: Stations, components: Mapping[str, str]
) -> list[Measurement]:
    """Measure one station's windows in its packets."""
    runs: dict[Sensor, dict[str, list[Packet]]] = defaultdict(lambda: defaultdict(list))
    for packet in packets:
        if identity := identify(packet, components, stations):
            runs[identity[0]][identity[1]].append(packet)
    sensors = {
        sensor: {component: ArchivedChannel(run, stations) for component, run in own.items()}
        for sensor, own in sorted(runs.items())
    }
    return [_measure(window, sensors) for window in windows]


def _measure(window: Window, sensors: Mapping[Sensor, Mapping[str, ArchivedChannel]]) -> Measurement:
    """Read a station, for as long as the earthquake that its peaks show may go on breaking."""
    magnitude, end_s = None, -math.inf
    while (later_s := _end_s(window, magnitude)) > end_s + RISE_S:
        found: dict[SensorAmplitude, str] = {}
        end_s, reason = later_s, NO_DATA
        # What comes while a large one is still breaking is part of it.
        if window.next_s_s < window.s_s + 2 * rupture_s(magnitude):
            window = window._replace(next_p_s=math.inf, next_s_s=math.inf)
        scales: list[Scale] = ["ML", "Mj"] if (magnitude or 0) > _LONG_PERIOD_FROM_ML else ["ML"]
        for sensor, channels in sensors.items():
            try:
                found |= _sensor_amplitudes(window, end_s, scales, sensor, channels)
            except UnmeasurableError as error:
                reason = reason if str(error) == NO_DATA else str(error)
        best = best_amplitudes(list(found))
        sizes = [each.reading("", window.hypocentral_km, Attenuation(), 0).value for each in best]
        magnitude = max(sizes, default=None)
    return Measurement(*window[:4], best, next((found[each] for each in best if each.scale == "ML"), reason))


def _end_s(window: Window, magnitude: float | None) -> float:
    return min(float(fading_s(window.s_s, window.hypocentral_km, magnitude)), window.p_s + MAX_WINDOW_S)


def _sensor_amplitudes(
    window: Window,
    end_s: float,
    scales: Sequence[Scale],
    sensor: Sensor,
    channels: Mapping[str, ArchivedChannel],
) -> dict[SensorAmplitude, str]:
    """Give a sensor's amplitudes, each with the cause of its bound. A vertical stands in for horizontals."""
    is_followed = window.next_p_s < end_s
    until_s = max(end_s, window.next_s_s + FADING_S) if is_followed else end_s
    found: dict[SensorAmplitude, str] = {}
    failure = UnmeasurableError(NO_DATA)
    for is_vertical in (False, True):
        excerpts = []
        for channel in (each for component, each in channels.items() if (component == "Z") == is_vertical):
            try:
                excerpts.append(channel.excerpt(window.at_ns(window.p_s - _EARLY_S), window.at_ns(until_s)))
            except UnmeasurableError as error:
                failure = error
        for scale in scales:
            peaks = [peak for each in excerpts if (peak := _peak(window, end_s, scale, each))]
            peaks = [each for each in peaks if each.cause != CUT_SHORT] or peaks
            if peaks:
                metres, is_clear = horizontal_m(scale, [each.swing for each in peaks], is_vertical)
                cause = max(each.cause for each in peaks) or HIDDEN * (window.has_twin or not is_clear)
                bound: Bound | None = "upper" if cause == HIDDEN else "lower" if cause else None
                seen_s = min(each.seen_s for each in peaks)
                found[SensorAmplitude(scale, sensor, excerpts[0].rate_hz, metres, seen_s, bound)] = cause
        if any(each.bound != "upper" for each in found):
            break
    if not found:
        raise failure
    return found


class _Peak(NamedTuple):
    swing: Swing
    seen_s: float
    cause: str
    """Why it is only a lower bound, if it is."""


def _peak(window: Window, end_s: float, scale: Scale, excerpt: Excerpt) -> _Peak | None:
    quantity, rate_hz = excerpt.sensor.quantity, excerpt.rate_hz
    if scale == "Mj" and excerpt.sensor.lowest_hz > LONG_PERIOD[0]:
        return None
    # The next earthquake's P ends the window. If that comes too soon its S does, and its P counts as noise.
    due_s = float(peak_s(window.s_s, window.hypocentral_km))
    is_overrun = window.next_p_s <= due_s
    end_s = min(end_s, window.next_s_s if is_overrun else window.next_p_s)
    drawn = filtered(excerpt.ground, [pendulum(quantity, "displacement", *_INSTRUMENTS[scale], rate_hz)])
    swing = _swing(window, end_s, is_overrun, excerpt, drawn)
    if scale == "ML" and swing.noise_m > _NOISY * swing.metres:
        # A small earthquake has nothing at the microseism's periods.
        drawn = filtered(drawn, band("displacement", "displacement", rate_hz, _ABOVE_MICROSEISM_HZ))
        above = _swing(window, end_s, is_overrun, excerpt, drawn)
        swing = above if swing.metres - above.metres < 2 * (swing.noise_m - above.noise_m) else swing
    first, s, due, stop = (
        excerpt.count_before(window.at_ns(t)) for t in (window.p_s - _EARLY_S, window.s_s, due_s, end_s)
    )
    if not swing.metres > 0 or not np.ptp(excerpt.counts[first:stop]):
        return None
    seen_s = min(end_s, (excerpt.start_ns - window.time_ns) / NS + len(drawn) / rate_hz) - due_s
    is_whole = seen_s >= 0 and excerpt.is_known[s:due].sum() > 0.9 * (due_s - window.s_s) * rate_hz
    is_clipped = first_clipped(excerpt.counts[:stop], first) is not None
    return _Peak(swing, max(seen_s, 0), CLIPPED if is_clipped else "" if is_whole else CUT_SHORT)


def _swing(window: Window, end_s: float, is_overrun: bool, excerpt: Excerpt, drawn: Samples) -> Swing:
    def largest(from_s: float, to_s: float) -> float:
        part = drawn[excerpt.count_before(window.at_ns(from_s)) : excerpt.count_before(window.at_ns(to_s))]
        return float(np.abs(part).max(initial=0))

    next_m = _P_OVER_S * largest(window.next_s_s, window.next_s_s + FADING_S) if is_overrun else 0.0
    p_s, s_s = window.p_s - _EARLY_S, window.s_s - _EARLY_S - 0.1 * (window.s_s - window.p_s)
    # A coda fades, so what lies under S may be less than the noise before P.
    before_s = largest(s_s - (RISE_S if window.is_preceded else NOISE_S), s_s)
    from_s = Swing(largest(s_s, end_s), max(before_s, next_m))
    from_p = Swing(largest(p_s, end_s), max(largest(p_s - NOISE_S, p_s), next_m))
    is_s_clearer = from_s.metres * from_p.noise_m > from_p.metres * from_s.noise_m
    swing = from_s if window.is_preceded or is_s_clearer else from_p
    # Under a far larger earthquake, its own P waves give the closer bound.
    if is_overrun and window.next_p_s > window.p_s + RISE_S and swing.metres < next_m / _P_OVER_S:
        own_p_m = largest(p_s, min(window.s_s, window.next_p_s - _EARLY_S))
        return swing._replace(metres=min(swing.metres, MAX_S_OVER_P * own_p_m or math.inf))
    return swing

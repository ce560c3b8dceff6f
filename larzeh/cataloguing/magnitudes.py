"""The task that measures a station-day's Wood-Anderson amplitudes, and makes local magnitudes of them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from larzeh.archive.inputs.selection import Selection
from larzeh.archive.jobs.plan import Job
from larzeh.archive.jobs.task import Result, Task, read_job
from larzeh.cataloguing.association.network import Site
from larzeh.cataloguing.association.origins import Origin
from larzeh.cataloguing.records import Earthquake, StationMagnitude
from larzeh.picks import Sensor
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.magnitudes import Attenuation
from larzeh.seismology.velocity_model import VP_OVER_VS
from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, fading_s
from larzeh.seismology.wood_anderson import LEAD_S, Peak, wood_anderson_peak
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import identify
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

MAX_DISTANCE_KM = 600.0
MAX_WINDOW_S = 150.0
_EARLY_S = 0.3
_LATER_EARTHQUAKES = 4
_MIN_SNR = 1.5
_HORIZONTAL_OVER_VERTICAL = 1.4


class Window(NamedTuple):
    """When an earthquake's largest waves pass a station."""

    event: str
    time_ns: int
    station: str
    hypocentral_km: float
    start_ns: int
    end_ns: int
    latest_end_ns: int


class WindowJob(NamedTuple):
    job: Job
    windows: list[Window]

    def __str__(self) -> str:
        return f"the amplitudes of {self.job}"


def windows_of(earthquakes: Sequence[Earthquake], sites: Mapping[str, Site]) -> Iterator[Window]:
    """Give one for each station that picked an earthquake, unless the next one arrives there before its S."""
    for number, earthquake in enumerate(earthquakes):
        origin, seen = earthquake.origin, set()
        later = [each.origin for each in earthquakes[number + 1 : number + 1 + _LATER_EARTHQUAKES]]
        for pick, station, arrival in earthquake.phases:
            away_km = math.hypot(arrival.distance_km, origin.depth_km)
            if station in seen or away_km > MAX_DISTANCE_KM:
                continue
            seen.add(station)
            p_s = (pick.time_ns - origin.time_ns) / NS / (1 if pick.phase == "P" else VP_OVER_VS)
            times_s = (
                p_s - _EARLY_S,
                VP_OVER_VS * p_s,
                fading_s(VP_OVER_VS * p_s, away_km, None),
            )
            start_ns, s_ns, end_ns = (origin.time_ns + round(seconds * NS) for seconds in times_s)
            next_ns = min([start_ns + round(MAX_WINDOW_S * NS), *(_p_ns(o, sites[station]) for o in later)])
            if next_ns > s_ns + NS:
                yield Window(
                    earthquake.id, origin.time_ns, station, away_km, start_ns, min(end_ns, next_ns), next_ns
                )


def _p_ns(origin: Origin, site: Site) -> int:
    """No P comes sooner."""
    away_km = float(distance_km(origin.latitude, origin.longitude, site.latitude, site.longitude))
    return origin.time_ns + round(math.hypot(away_km, origin.depth_km) / CRUSTAL_P_KM_S * NS)


@dataclass(frozen=True)
class MagnitudeTask(Task):
    label = "measuring"

    stations: Stations
    attenuation: Attenuation
    selection: Selection
    components: Mapping[str, str]

    def do(self, job: WindowJob, summary: Summary) -> Result:
        start_ns = min(window.start_ns for window in job.windows) - round(LEAD_S * NS)
        end_ns = max(window.start_ns for window in job.windows) + round((MAX_WINDOW_S + LEAD_S) * NS)
        packets, whole = read_job(job.job, self.selection, start_ns, end_ns, summary)
        sensors: dict[Sensor, dict[str, list[Packet]]] = defaultdict(lambda: defaultdict(list))
        for packet in sorted(packets, key=lambda packet: packet.start_ns):
            if identity := identify(packet, self.components, self.stations):
                sensors[identity[0]][identity[1]].append(packet)
        joined = {key: {c: list(_unbroken(run)) for c, run in own.items()} for key, own in sensors.items()}
        found = []
        for window in job.windows:
            options = [each for key in sorted(joined) if (each := self._measure(window, key, joined[key]))]
            found += sorted(options, key=lambda each: each.clipped)[:1]
        return Result(found, summary, whole)

    def _measure(
        self, window: Window, sensor: Sensor, channels: Mapping[str, Sequence[Packet]]
    ) -> StationMagnitude | None:
        found = self._magnitude(window, sensor, channels)
        longer_s = fading_s(0, 0, found.magnitude) - fading_s(0, 0, None) if found else 0
        if longer_s < 1:
            return found
        end_ns = min(window.end_ns + round(longer_s * NS), window.latest_end_ns)
        return self._magnitude(window._replace(end_ns=end_ns), sensor, channels) or found

    def _magnitude(
        self, window: Window, sensor: Sensor, channels: Mapping[str, Sequence[Packet]]
    ) -> StationMagnitude | None:
        peaks = [peak for name, run in channels.items() if name != "Z" and (peak := self._peak(run, window))]
        factor = 1.0 if peaks else _HORIZONTAL_OVER_VERTICAL
        peaks = peaks or list(filter(None, [self._peak(channels.get("Z", ()), window)]))
        peaks = [peak for peak in peaks if peak.metres > _MIN_SNR * peak.noise_m]
        if not peaks:
            return None
        # Noise, or another earthquake's coda, adds its power to the peak's.
        metres = factor * math.prod(peak.metres**2 - peak.noise_m**2 for peak in peaks) ** (0.5 / len(peaks))
        magnitude = self.attenuation.magnitude(metres, window.hypocentral_km)
        return StationMagnitude(*window[:3], sensor, metres, magnitude, any(peak.clipped for peak in peaks))

    def _peak(self, run: Sequence[Packet], window: Window) -> Peak | None:
        for packet in run:
            if packet.start_ns < window.start_ns <= packet.last_ns:
                code, channel = f"{packet.network.strip()}.{packet.station.strip()}", packet.channel.strip()
                gain = self.stations.instrument(
                    code, packet.location, channel, window.start_ns, packet.header
                ).gain
                peak = gain and wood_anderson_peak(packet, gain, window.start_ns, window.end_ns)
                return peak if peak and peak.metres > 0 else None
        return None


def _unbroken(packets: Iterable[Packet]) -> Iterator[Packet]:
    """One channel's packets, in time order, joined where one follows on from another, as across midnight."""
    run: list[Packet] = []
    for packet in packets:
        step = (packet.start_ns - run[-1].last_ns) * packet.rate_hz / NS if run else 1
        if run and (abs(step - 1) > 0.5 or packet.rate_hz != run[-1].rate_hz):
            yield _joined(run)
            run = []
        run.append(packet)
    if run:
        yield _joined(run)


def _joined(run: list[Packet]) -> Packet:
    return run[0] if len(run) == 1 else replace(run[0], samples=np.ma.concatenate([p.samples for p in run]))

"""What nodes would say of simulated earthquakes, with no waveforms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from larzeh.network.messages.station import MOTION_STEP_S, Heartbeat, Motion, StationMessage
from larzeh.network.simulator import Earthquake, truth
from larzeh.picks import Phase, Pick, Sensor
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

_NOISE_M = 2e-7
_PD_FREQUENCY_SHARE = 1 / 3


def simulate_messages(
    stations: Stations,
    earthquakes: Sequence[Earthquake],
    start_ns: int,
    seconds: float,
    *,
    error_s: float = 0.1,
    missed: float = 0.0,
    swapped: float = 0.0,
    false_per_hour: float = 0.0,
    travel: TravelTimes | None = None,
    seed: int = 0,
) -> list[tuple[int, StationMessage]]:
    """What nodes would say, with no waveforms, each with the time it is sent.

    `missed` and `swapped` are the parts of the picks that are left out and given the wrong phase.
    """
    rng, travel = np.random.default_rng(seed), travel or TravelTimes()
    sent: list[tuple[int, StationMessage]] = []
    for station in stations:
        network, _, code = station.code.partition(".")
        waves: list[tuple[Phase, int, float, float]] = [
            ("P", start_ns + round(rng.uniform(0, seconds) * NS), _NOISE_M * rng.uniform(2, 10), 0)
            for _ in range(rng.poisson(false_per_hour * seconds / 3600))
        ]
        for earthquake in earthquakes:
            p_ns, s_ns, peak_m = truth(earthquake, station, travel)
            if peak_m > 3 * _NOISE_M:
                growth = min(max(0.8 * (earthquake.magnitude - 5.3), 0), 1.3)
                waves += [("P", p_ns, peak_m * 10 ** rng.normal(0, 0.15), growth), ("S", s_ns, 3 * peak_m, 0)]
        for phase, time_ns, peak_m, growth in waves:
            label: Phase = "P" if (phase == "P") != (rng.random() < swapped) else "S"
            time_ns += round(rng.normal(0, error_s * (1 if phase == "P" else 2)) * NS)
            if rng.random() >= missed:
                snr = min(peak_m / _NOISE_M, 1000) if phase == "P" else 3
                sent += pick_messages(
                    Sensor(network, code, "", "HN"), label, time_ns, peak_m, snr, growth=growth
                )
        for time_ns in range(start_ns, start_ns + round(seconds * NS), NS):
            sent.append((time_ns, Heartbeat(network, code, time_ns, start_ns, time_ns - NS // 2)))
    return sorted((item for item in sent if item[0] <= start_ns + seconds * NS), key=lambda item: item[0])


def pick_messages(
    sensor: Sensor,
    phase: Phase,
    time_ns: int,
    peak_m: float,
    snr: float,
    frequency_hz: float = 6.0,
    growth: float = 0.0,
) -> Iterator[tuple[int, StationMessage]]:
    """One pick's messages and their times: a P is announced after 0.5 s, any pick confirmed after 2.5 s.

    A large earthquake's P wave goes on growing, as the time to the power `growth`.
    """
    announced_ns, confirmed_ns = time_ns + NS // 2, time_ns + 5 * NS // 2
    pick = Pick(sensor, phase, time_ns, announced_ns if phase == "P" else confirmed_ns, "simulated", 0.9)
    if phase == "P":
        yield announced_ns, replace(pick, status="provisional")
        peaks_m = tuple(peak_m * min(0.3 + step / 20, ((step + 1) / 40) ** growth) for step in range(40))
        for window_s in (0.5, 1.5, 2.5, 4.0):
            so_far = peaks_m[: round(window_s / MOTION_STEP_S)]
            motion = Motion(sensor, pick.id, time_ns, window_s, snr, frequency_hz, displacements_m=so_far)
            peak_m_s2 = so_far[-1] * (2 * math.pi * _PD_FREQUENCY_SHARE * frequency_hz) ** 2
            motion = replace(motion, noise_m=_NOISE_M, highpass_hz=0.075, acceleration_m_s2=peak_m_s2)
            yield time_ns + round(window_s * NS), motion
    yield confirmed_ns, pick

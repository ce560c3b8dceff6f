"""Peak ground velocity after each pick."""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from larzeh.picks import Pick, station_code
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.summary import Summary

if TYPE_CHECKING:
    from larzeh.waveforms.stations import Stations

WINDOW_S = {"P": 4.0, "S": 10.0}
LEAD_S = 10.0
HIGH_PASS_HZ = 0.5

_INTEGRATIONS = {"displacement": -1, "velocity": 0, "acceleration": 1}


def measure(
    picks: Sequence[Pick], channels: Mapping[str, Sequence[Packet]], stations: Stations, summary: Summary
) -> list[Pick]:
    """One sensor's picks with the largest velocity on any of its channels. A P window ends at the next S."""
    s_times = sorted(pick.time_ns for pick in picks if pick.phase == "S")
    measured: list[Pick] = []
    for pick in picks:
        end_ns = pick.time_ns + round(WINDOW_S[pick.phase] * NS)
        following = bisect.bisect_right(s_times, pick.time_ns)
        if pick.phase == "P" and following < len(s_times):
            end_ns = min(end_ns, s_times[following])
        peaks = [_peak_m_s(packets, pick.time_ns, end_ns, stations) for packets in channels.values()]
        peak_m_s = max(filter(None, peaks), default=None)
        if peak_m_s is None:
            summary.warn(f"{pick.sensor}: the station file gives no gain at that time, so no amplitudes")
        measured.append(replace(pick, amplitude_m_s=peak_m_s))
    return measured


def _peak_m_s(packets: Sequence[Packet], start_ns: int, end_ns: int, stations: Stations) -> float | None:
    from scipy import signal

    first = packets[0]
    gain = stations.gain(station_code(first), first.location, first.channel, start_ns)
    joined = _joined(packets, start_ns - round(LEAD_S * NS), end_ns)
    if gain is None or joined is None:
        return None
    times_ns, counts, rate_hz = joined
    before = counts[times_ns < start_ns]
    motion = (counts - (before.mean() if len(before) else counts[0])) / gain.counts_per_unit
    if _INTEGRATIONS[gain.quantity] > 0:
        motion = (np.cumsum(motion) - motion / 2) / rate_hz
    elif _INTEGRATIONS[gain.quantity] < 0:
        motion = np.gradient(motion) * rate_hz
    velocity = signal.sosfilt(signal.butter(2, HIGH_PASS_HZ, "highpass", fs=rate_hz, output="sos"), motion)
    return float(np.abs(velocity[times_ns >= start_ns]).max(initial=0))


def _joined(
    packets: Sequence[Packet], start_ns: int, end_ns: int
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Times, counts and rate of one channel's samples in a window, with straight lines across gaps."""
    parts = trimmed((p for p in packets if p.start_ns < end_ns and p.last_ns >= start_ns), start_ns, end_ns)
    if not parts or parts[0].rate_hz <= 2 * HIGH_PASS_HZ:
        return None
    offsets_s = np.concatenate(
        [(p.start_ns - start_ns) / NS + np.arange(len(p.samples)) / p.rate_hz for p in parts]
    )
    counts = np.concatenate([np.ma.filled(p.samples.astype(float), np.nan) for p in parts])
    offsets_s, order = np.unique(offsets_s[np.isfinite(counts)], return_index=True)
    if len(order) < 2:
        return None
    rate_hz = parts[0].rate_hz
    grid_s = offsets_s[0] + np.arange(round((offsets_s[-1] - offsets_s[0]) * rate_hz) + 1) / rate_hz
    on_grid = np.interp(grid_s, offsets_s, counts[np.isfinite(counts)][order])
    return start_ns + (grid_s * NS).round().astype(np.int64), on_grid, rate_hz

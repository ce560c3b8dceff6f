"""Peak ground velocity after each pick."""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from larzeh.picks import Pick
from larzeh.seismology.conversion import band
from larzeh.seismology.ground_motion import NO_DATA, ArchivedChannel, Excerpt, UnmeasurableError
from larzeh.signal.filters import filtered
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.summary import Summary

if TYPE_CHECKING:
    from larzeh.waveforms.stations import Stations

WINDOW_S = {"P": 4.0, "S": 10.0}
HIGH_PASS_HZ = 0.5


def measure(
    picks: Sequence[Pick], channels: Mapping[str, Sequence[Packet]], stations: Stations, summary: Summary
) -> list[Pick]:
    """One sensor's picks with the largest velocity on any of its channels. A P window ends at the next S."""
    s_times = sorted(pick.time_ns for pick in picks if pick.phase == "S")
    archived = [ArchivedChannel(packets, stations) for packets in channels.values()]
    measured: list[Pick] = []
    for pick in picks:
        end_ns = pick.time_ns + round(WINDOW_S[pick.phase] * NS)
        following = bisect.bisect_right(s_times, pick.time_ns)
        if pick.phase == "P" and following < len(s_times):
            end_ns = min(end_ns, s_times[following])
        peaks_m_s, reason = [], NO_DATA
        for channel in archived:
            try:
                peaks_m_s.append(_peak_m_s(channel.excerpt(pick.time_ns, end_ns), pick.time_ns))
            except UnmeasurableError as error:
                reason = str(error)
        if not peaks_m_s:
            summary.warn(f"{pick.sensor} has no amplitudes: {reason}")
        measured.append(replace(pick, amplitude_m_s=max(peaks_m_s, default=0) or None))
    return measured


def _peak_m_s(excerpt: Excerpt, onset_ns: int) -> float:
    sections = band(excerpt.sensor.quantity, "velocity", excerpt.rate_hz, HIGH_PASS_HZ)
    return float(np.abs(filtered(excerpt.ground, sections)[excerpt.count_before(onset_ns) :]).max(initial=0))

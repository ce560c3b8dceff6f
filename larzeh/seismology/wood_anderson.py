"""Peaks as a Wood-Anderson seismometer would have drawn them, through a channel's whole known response."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from larzeh.seismology.clipping import first_clipped
from larzeh.seismology.conversion import WOOD_ANDERSON
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import DERIVATIVES, Gain

LEAD_S = 6.0
"""How much data is needed before the window, for the noise and for the filter to settle."""
_NOISE_S = 2.0
_TAPER_S = 1.5
_WATER_LEVEL = 1e-3
_LOWEST_HZ = 0.1


class Peak(NamedTuple):
    metres: float
    """At a gain of 1."""
    noise_m: float
    clipped: bool


def wood_anderson_peak(packet: Packet, gain: Gain, start_ns: int, end_ns: int) -> Peak | None:
    """Give the largest swing between two times, or None if the packet lacks some of that window."""
    rate_hz = packet.rate_hz
    first, stop = (round((time_ns - packet.start_ns) / NS * rate_hz) for time_ns in (start_ns, end_ns))
    noise, taper = round(_NOISE_S * rate_hz), round(_TAPER_S * rate_hz)
    low = max(first - round(LEAD_S * rate_hz), 0)
    if first - low < noise + taper or stop > len(packet.samples) or stop <= first:
        return None
    counts = np.ma.filled(packet.samples[low : stop + taper].astype(float), np.nan)
    if not np.isfinite(counts).all():
        return None
    first, stop = first - low, stop - low
    centred = counts - counts[:first].mean()
    ramp = np.sin(np.linspace(0, np.pi / 2, taper)) ** 2
    centred[:taper] *= ramp
    centred[stop:] *= ramp[::-1][: len(centred) - stop]
    size = 1 << (len(centred) + taper).bit_length()
    drawn = np.abs(np.fft.irfft(np.fft.rfft(centred, size) * _transfer(gain, rate_hz, size), size))
    return Peak(
        float(drawn[first:stop].max()),
        float(drawn[first - noise : first].max()),
        first_clipped(counts[:stop], first) is not None,
    )


@lru_cache(maxsize=256)
def _transfer(gain: Gain, rate_hz: float, size: int) -> Any:
    """From the spectrum of counts to that of the drawing."""
    hz = np.maximum(np.fft.rfftfreq(size, 1 / rate_hz), 1e-9)
    s, (corner_hz, damping) = 2j * np.pi * hz, WOOD_ANDERSON
    radians = 2 * np.pi * corner_hz
    pendulum = s ** (2 - DERIVATIVES[gain.quantity]) / (s * s + 2 * damping * radians * s + radians**2)
    response = gain.response.at(hz) if gain.response else np.ones(len(hz))
    inverse = response.conj() / (np.abs(response) ** 2 + _WATER_LEVEL**2)
    band = 1 / (1 + (_LOWEST_HZ / hz) ** 4) / (1 + (hz / (0.42 * rate_hz)) ** 24)
    return pendulum * inverse * band / gain.counts_per_unit

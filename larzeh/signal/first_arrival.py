"""First arrivals from the S-transform: where energy rises in the bands in which the noise is weak."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, linalg

from larzeh.errors import InputError
from larzeh.signal.checks import as_record, require_range
from larzeh.signal.stransform import Hyperbolic, Window, stransform

SHORTEST_SAMPLES = 64
CURVATURE_SAMPLES = 2

_BANDS = 16
_EDGE_PERIODS = 3
_WHITENING_ORDER = 8
_MOTION_SAMPLES = 20
_IMPULSIVE_ENERGY = 300

Polarity = Literal["up", "down"] | None


@dataclass(frozen=True)
class FirstArrival:
    """An arrival's time after the first sample, its uncertainty and its direction."""

    time_s: float
    """From the first sample."""
    polarity: Polarity
    uncertainty_s: float
    """How long the energy took from the onset to the threshold, and at least a sample."""


def first_arrival(
    samples: ArrayLike,
    rate_hz: float,
    window: Window | None = None,
    *,
    min_hz: float | None = None,
    max_hz: float | None = None,
    derivative: bool = False,
    noise_s: float | None = None,
    threshold: float = 12.0,
    onset_level: float = 2.0,
    smoothing_s: float = 0.0,
) -> FirstArrival | None:
    """Find when the energy, relative to each band's noise, first passes `threshold`, or return None.

    The noise is measured in the first `noise_s`, which are not searched, or else in the quietest quarter
    of each band. The pick moves back to where the energy, averaged over `smoothing_s`, left `onset_level`.

    Examples:
        >>> samples = np.random.default_rng(0).normal(size=1000)
        >>> samples[400:450] += 20 * np.sin(np.arange(50))
        >>> round(first_arrival(samples, 100).time_s, 1)
        4.0
    """
    record = as_record(samples, rate_hz, SHORTEST_SAMPLES)
    require_range("the threshold", threshold, 1, 1e12)
    require_range("the onset level", onset_level, 0, threshold)
    require_range("the smoothing", smoothing_s, 0, len(record) / rate_hz)
    if noise_s is not None:
        require_range(
            "the length of noise", noise_s, SHORTEST_SAMPLES / 2 / rate_hz, (len(record) - 1) / rate_hz
        )
    if not np.ptp(record):
        return None
    record = (record - record.mean()) / np.ptp(record)
    quiet = None if noise_s is None else round(noise_s * rate_hz)
    window = window or Hyperbolic(curvature_s=CURVATURE_SAMPLES / rate_hz)
    energy = _energy_over_noise(record, rate_hz, window, min_hz, max_hz, derivative, quiet)
    width = max(1, round(smoothing_s * rate_hz))
    smooth = np.convolve(energy, np.full(width, 1 / width))[: len(energy)]
    loud = np.flatnonzero(smooth[quiet:] > threshold)
    if not len(loud):
        return None
    crossing = int(loud[0]) + (quiet or 0)
    onset, peak = _rise(energy, smooth, crossing, onset_level)
    # A wide window puts the onset before the first motion, so that is sought some way up the rise.
    motion, polarity = _first_motion(record, onset, max(crossing, min(peak, onset + _MOTION_SAMPLES)))
    if polarity and motion <= peak and energy[peak] > _IMPULSIVE_ENERGY:
        onset = motion
    return FirstArrival(onset / rate_hz, polarity, max(crossing - onset, 1) / rate_hz)


def _energy_over_noise(
    record: NDArray[np.float64],
    rate_hz: float,
    window: Window,
    min_hz: float | None,
    max_hz: float | None,
    derivative: bool,
    quiet: int | None,
) -> NDArray[np.float64]:
    """The mean over the bands, which is about 1 in noise."""
    length = len(record)
    max_hz = 0.45 * rate_hz if max_hz is None else max_hz
    # Below this, a band has too few independent values for its noise to be measured.
    lowest_hz = 30 * rate_hz / length if min_hz is None else 4 * _EDGE_PERIODS * rate_hz / length
    if lowest_hz > max_hz and min_hz is not None:
        raise InputError(f"the record is too short to search below {max_hz:g} Hz; take a longer stretch")
    min_hz = min(max(min_hz or 0, lowest_hz), max_hz)
    # Turned over at each end, the record keeps its value and slope there, and its ends stay apart.
    margin = min(length - 1, math.ceil(2 * _EDGE_PERIODS * rate_hz / min_hz))
    padded = np.pad(record, margin, "reflect", reflect_type="odd")
    fade = np.sin(np.linspace(0, math.pi / 2, margin)) ** 2
    padded[:margin] *= fade
    padded[-margin:] *= fade[::-1]
    padded = np.pad(padded, (0, fft.next_fast_len(len(padded)) - len(padded)))
    transform = stransform(
        padded, rate_hz, window, min_hz=min_hz, max_hz=max_hz, bands=_BANDS, derivative=derivative
    )
    power = np.abs(transform.values[:, margin : margin + length]) ** 2
    # The power of noise is exponentially distributed, so any quantile gives its mean.
    share, sample = (0.25, power) if quiet is None else (0.5, power[:, :quiet])
    rank = int(share * sample.shape[1])
    noise = np.partition(sample, rank, axis=1)[:, rank] / -math.log(1 - share)
    ratios = power / np.maximum(noise, 1e-9 * power.max())[:, None]
    for row, frequency_hz in zip(ratios, transform.frequencies_hz, strict=True):
        edge = max(math.ceil(_EDGE_PERIODS * rate_hz / frequency_hz), length // 100)
        row[:edge] = row[-edge:] = 1
    return ratios.mean(axis=0)


def _rise(
    energy: NDArray[np.float64], smooth: NDArray[np.float64], crossing: int, level: float
) -> tuple[int, int]:
    """Where the energy that passes the threshold at `crossing` began to rise, and where it peaks."""
    below = np.flatnonzero(smooth[:crossing] <= level)
    onset = int(below[-1]) + 1 if len(below) else crossing
    # A strong arrival leaks through the window's front, far above the noise but far below its own peak.
    peak = crossing
    while peak + 1 < len(energy) and energy[peak + 1] >= energy[peak]:
        peak += 1
    return onset + int(np.argmax(energy[onset : peak + 1] >= 0.05 * energy[peak])), peak


def _first_motion(record: NDArray[np.float64], onset: int, latest: int) -> tuple[int, Polarity]:
    """The place and sign of the first motion that the noise before it does not predict.

    Taking away a prediction is causal, so unlike a band of the transform it puts no lobe before the onset.
    """
    start = onset - 4
    noise = record[max(0, start - 1000) : max(0, start)]
    if len(noise) < 4 * _WHITENING_ORDER:
        return onset, None
    record = record - noise.mean()
    lagged = np.lib.stride_tricks.sliding_window_view(noise - noise.mean(), _WHITENING_ORDER + 1)
    weights = linalg.lstsq(lagged[:, :-1], lagged[:, -1], cond=1e-4)[0]
    spread = np.std(lagged[:, -1] - lagged[:, :-1] @ weights)
    ahead = np.lib.stride_tricks.sliding_window_view(
        record[start - _WHITENING_ORDER : max(latest, onset) + 5], _WHITENING_ORDER + 1
    )
    surprise = ahead[:, -1] - ahead[:, :-1] @ weights
    clear = np.flatnonzero(np.abs(surprise) > max(4 * spread, 0.05 * np.abs(surprise).max()))
    if not len(clear):
        return onset, None
    return start + int(clear[0]), "up" if surprise[clear[0]] > 0 else "down"

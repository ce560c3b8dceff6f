"""The wavelet-envelope and autoregressive S picker (Shokri-Kaveh et al. 2022), opened by FilterPicker's P."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy import fft, ndimage

from larzeh.pickers.classical.filter_picker import FilterFollower, FilterSettings
from larzeh.pickers.classical.sensors import ClassicalPicker, SamplePick
from larzeh.pickers.classical.settings import RATE_HZ, require_below, samples_in, setting
from larzeh.pickers.classical.triggered import TriggeredFollower
from larzeh.signal.compiled import compiled
from larzeh.signal.filters import butterworth, filtered

_BEFORE_SAMPLES = 300
_WAVELET = "db2"
_SHORTEST_SIDE = 10


@dataclass(frozen=True)
class WaveletArSettings(FilterSettings):
    after_s: float = setting(40.0, 2, 300, "S is sought for this long after P")
    min_delay_s: float = setting(0.3, 0.1, 100, "and no sooner than this")
    low_hz: float = setting(1.3, 0.05, 40, "the low corner of a causal filter on the horizontals")
    high_hz: float = setting(10.0, 0.1, 49, "its high corner")
    smoothing_s: float = setting(0.33, 0.01, 10, "the smoothing of the envelope")
    dip: float = setting(0.5, 0.05, 1, "the first estimate is a minimum at or under this share of the peak")
    variance_s: float = setting(1.5, 0.05, 10, "the half-width of the window that chooses the horizontal")
    reach: float = setting(0.4, 0, 1, "the AR window starts this share of the way from the estimate to P")
    past_peak_s: float = setting(0.45, 0, 10, "and ends this long after the envelope's peak")
    order: int = setting(2, 1, 16, "the order of the AR model")
    prominence: float = setting(0.95, 0.1, 1, "the pick is the first maximum above this share of the highest")
    min_gain: float = setting(10.0, 0, 1e4, "no S is given if its log-likelihood gain is less")

    def __post_init__(self) -> None:
        require_below(self, "low_hz", "high_hz")
        require_below(self, "min_delay_s", "after_s")

    @property
    def delay_s(self) -> float:
        return max(self.after_s, self.trigger_delay_s)


class WaveletArFollower(TriggeredFollower):
    def __init__(self, settings: WaveletArSettings) -> None:
        lag, after = samples_in(settings.trigger_delay_s), samples_in(settings.after_s)
        method = partial(_pick_s, settings)
        super().__init__(FilterFollower(settings), lag, method, _BEFORE_SAMPLES, after, keep_triggers=True)


def _pick_s(settings: WaveletArSettings, window: NDArray[np.float64], p: int) -> list[SamplePick]:
    """The S arrival, if any, in a (3, n) window whose P is at sample `p`. With no horizontals, from Z."""
    earliest = p + samples_in(settings.min_delay_s)
    if window.shape[1] < earliest + 4 * _SHORTEST_SIDE:
        return []
    live = [component for component in window[1:] if np.ptp(component)] or [window[0]]
    components = _filtered(np.array(live), settings.low_hz, settings.high_hz)
    envelope = ndimage.gaussian_filter1d(wavelet_envelope(components), settings.smoothing_s * RATE_HZ / 2)
    peak = earliest + int(envelope[earliest:].argmax())
    estimate = _first_estimate(envelope, earliest, peak, settings.dip)
    half = samples_in(settings.variance_s)
    dominant = components[components[:, max(estimate - half, p) : estimate + half].var(axis=1).argmax()]
    start = max(estimate - round(settings.reach * (estimate - p)), earliest) - _SHORTEST_SIDE
    gain = _change_gain(dominant[start : peak + samples_in(settings.past_peak_s) + 1].copy(), settings.order)
    if not gain.max() > settings.min_gain:
        return []
    onset = int(np.argmax(gain >= settings.prominence * gain.max()))
    while onset + 1 < len(gain) and gain[onset + 1] > gain[onset]:
        onset += 1
    return [SamplePick("S", start + onset, 0)]


def _filtered(components: NDArray[np.float64], low_hz: float, high_hz: float) -> NDArray[np.float64]:
    components, sections = components - components[:, :1], butterworth(low_hz, high_hz, 2, RATE_HZ)
    return np.array([filtered(row, sections) for row in components / np.abs(components).max()])


def wavelet_envelope(components: NDArray[np.float64]) -> NDArray[np.float64]:
    """The envelopes of the detail and approximation of every undecimated level, summed over all rows."""
    length = components.shape[1]
    size = 1 << (length + _BEFORE_SAMPLES).bit_length()
    responses = _level_responses(size, pywt.dwt_max_level(length, _WAVELET))
    spectra = fft.rfft(components.astype(np.float32), size)
    # With no negative frequencies, the inverse is the analytic signal. Half the samples carry all of it.
    envelope = np.abs(fft.ifft(spectra[:, None, :-1] * responses)).sum(axis=(0, 1))
    return np.interp(np.arange(length), np.arange(0, size, 2), envelope)


@lru_cache(maxsize=8)
def _level_responses(size: int, levels: int) -> NDArray[np.float32]:
    """The gain of each level's filters. Their phase is left out, so that all levels line up in time."""
    wavelet = pywt.Wavelet(_WAVELET)
    low, high = np.abs(fft.fft([wavelet.dec_lo, wavelet.dec_hi], size)) / np.sqrt(2)
    approximation, responses = np.ones(size // 2), []
    for level in range(levels):
        dilated = (np.arange(size // 2) << level) % size
        responses += [approximation * high[dilated], approximation := approximation * low[dilated]]
    return np.array(responses, np.float32)


def _first_estimate(envelope: NDArray[np.float64], earliest: int, peak: int, dip: float) -> int:
    rise = envelope[earliest - 1 : peak + 1]
    middle = rise[1:-1]
    minima = np.flatnonzero((middle <= rise[:-2]) & (middle <= rise[2:]) & (middle <= dip * envelope[peak]))
    return earliest + (int(minima[-1]) if len(minima) else 0)


@compiled
def _change_gain(samples: NDArray[np.float64], order: int) -> NDArray[np.float64]:
    """At each sample, how much better two Yule-Walker models, before and after it, fit than one.

    The gain is a log-likelihood ratio, and is zero where the later part is the weaker.
    """
    length = len(samples)
    products = np.zeros((length + 1, order + 1))
    for i in range(length):
        for lag in range(order + 1):
            products[i + 1, lag] = products[i, lag] + (samples[i] * samples[i - lag] if i >= lag else 0.0)
    gain, lags, scratch = np.zeros(length), np.empty(order + 1), np.empty((2, order + 1))
    whole = length * np.log(_innovation(products[length], scratch) / length)
    for split in range(_SHORTEST_SIDE, length - _SHORTEST_SIDE):
        rest = length - split
        for lag in range(order + 1):
            lags[lag] = products[length, lag] - products[min(split + lag, length), lag]
        if lags[0] / rest > products[split, 0] / split:
            before = split * np.log(_innovation(products[split], scratch) / split)
            gain[split] = (whole - before - rest * np.log(_innovation(lags, scratch) / rest)) / 2
    return gain


@compiled
def _innovation(lags: NDArray[np.float64], scratch: NDArray[np.float64]) -> float:
    """The sum of squared prediction errors, by Levinson's recursion on sums of lagged products."""
    # A floor of white noise stops the fit from living on the filter's empty bands.
    error = lags[0] * 1.01 + 1e-30
    weights, previous = scratch[0], scratch[1]
    for order in range(1, len(lags)):
        residual = lags[order]
        for k in range(1, order):
            previous[k] = weights[k]
            residual -= weights[k] * lags[order - k]
        weights[order] = reflection = residual / error
        for k in range(1, order):
            weights[k] -= reflection * previous[order - k]
        error *= 1 - reflection**2
    return error


wavelet_ar = partial(ClassicalPicker, "wavelet-ar", WaveletArSettings, WaveletArFollower)

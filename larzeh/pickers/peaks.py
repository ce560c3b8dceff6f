"""From probability curves to arrivals.

A peak is a sample that reaches the threshold and is the highest within a radius on both sides; of equal
samples the first wins. The rule looks at no other peak, so raising the threshold only removes peaks, and
one run at a low threshold serves a whole precision-recall curve.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

PEAK_RADIUS_S = 1.0
SNR_WINDOW_S = 2.0


class CurvePeak(NamedTuple):
    sample: int
    height: float


def find_peaks(curve: NDArray[Any], threshold: float, radius: int, valley: float = 0.0) -> NDArray[np.intp]:
    """Indices of a whole curve's peaks. Its first and last samples are never peaks.

    Two tops with a sample below `valley` between them are both peaks, however close they are.
    """
    high = np.flatnonzero(curve[1:-1] >= threshold) + 1
    if not len(high):
        return high
    tops = high[(curve[high] > curve[high - 1]) & (curve[high] >= curve[high + 1])]
    keep = [_stands_out(curve, top, radius, valley) for top in tops.tolist()]
    return tops[np.array(keep, dtype=bool)]


def _stands_out(curve: NDArray[Any], top: int, radius: int, valley: float) -> bool:
    around, middle = curve[max(top - radius, 0) : top + radius + 1], min(top, radius)
    if valley:
        hill = np.cumsum(around < valley)
        around = around * (hill == hill[middle])
    return around.argmax() == middle


class PeakFinder:
    """`find_peaks` on a curve that comes in pieces. A peak is returned `radius` samples after it."""

    def __init__(self, threshold: float, radius: int, first_sample: int = 0, valley: float = 0.0) -> None:
        self._threshold, self._radius, self._valley = threshold, radius, valley
        self._tail = np.empty(0, np.float32)
        self._tail_start = self._settled = first_sample

    def feed(self, values: NDArray[np.float32]) -> list[CurvePeak]:
        self._tail = np.concatenate([self._tail, values])
        peaks = self._settle(self._tail_start + len(self._tail) - self._radius)
        spent = max(len(self._tail) - 2 * self._radius, 0)
        self._tail, self._tail_start = self._tail[spent:].copy(), self._tail_start + spent
        return peaks

    def flush(self) -> list[CurvePeak]:
        return self._settle(self._tail_start + len(self._tail))

    def _settle(self, stop: int) -> list[CurvePeak]:
        start, self._settled = self._settled, max(stop, self._settled)
        found = find_peaks(self._tail, self._threshold, self._radius, self._valley).tolist()
        peaks = (CurvePeak(self._tail_start + index, float(self._tail[index])) for index in found)
        return [peak for peak in peaks if start <= peak.sample < stop]


def snr_db(samples: NDArray[np.float32], onset: int, phase: str, rate_hz: float) -> float | None:
    """Power in the 2 s after an onset over that in the 2 s before, above about 1 Hz.

    P is measured on the vertical and S on the horizontals, or on whatever is there if those are dead.
    """
    span, half = round(SNR_WINDOW_S * rate_hz), max(round(rate_hz / 4), 1)
    start = max(onset - span, 0)
    around = samples[:, start : onset + span].astype(np.float64)
    chosen = around[:1] if phase == "P" else around[1:]
    chosen, middle = chosen if chosen.any() else around, onset - start
    if min(middle, chosen.shape[1] - middle) <= 3 * half:
        return None
    # What is left of a running mean has no microseism. The mean never reaches across the onset.
    sums, width = chosen.cumsum(axis=1), 2 * half + 1
    fast = chosen[:, half + 1 : -half] - (sums[:, width:] - sums[:, :-width]) / width
    noise, signal = power(fast[:, : middle - width]), power(fast[:, middle:])
    return 10 * math.log10(signal / noise) if noise > 0 and signal > 0 else None


def power(values: NDArray[np.float64]) -> float:
    return float(np.vdot(values, values)) / max(values.size, 1)


def chosen_thresholds(
    model: str, stored: Mapping[str, float], parameters: Mapping[str, Any]
) -> dict[str, float]:
    """A model's thresholds, overridden by parameters such as `p_threshold`, which may be text."""
    if not parameters:  # Picking with the defaults does not wait for pydantic to load.
        return dict(stored)
    from larzeh.tables.schema import Probability, parse_options

    keys = {f"{key.lower()}_threshold": key for key in stored}
    given = parse_options(dict.fromkeys(keys, Probability), parameters, model)
    return {**stored, **{keys[name]: value for name, value in given.items()}}

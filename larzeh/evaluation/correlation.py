"""The Pearson measure: how closely a model's curve follows the curve that the labels draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.datasets.labels import Arrivals, label_curves
from larzeh.datasets.records import RATE_HZ
from larzeh.pickers.protocol import Curves
from larzeh.times import NS

HIT_CORRELATION = 0.7


def correlations(curves: Sequence[Curves], p_s: float, s_s: float) -> list[float]:
    """For event, P and S. NaN where a label is missing; the event's needs both."""
    values = np.concatenate([each.values for each in curves], axis=1)
    times_s = [each.start_ns / NS + np.arange(each.values.shape[1]) / each.rate_hz for each in curves]
    samples = (np.concatenate(times_s) * RATE_HZ).round().astype(int).clip(0)
    labels, known = label_curves([Arrivals(p_s * RATE_HZ, s_s * RATE_HZ)], samples.max(initial=0) + 1)
    return [
        _pearson(curve, label) if mask.all() else math.nan
        for curve, label, mask in zip(values, labels[:, samples], known, strict=True)
    ]


def _pearson(curve: NDArray[Any], label: NDArray[Any]) -> float:
    if not len(label) or not np.ptp(label):
        return math.nan
    return float(np.corrcoef(curve, label)[0, 1]) if np.ptp(curve) else 0.0

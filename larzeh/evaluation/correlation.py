"""The Pearson measure: how closely a model's curve follows the curve that the labels draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.datasets.labels import P_WIDTH_S, REACH_WIDTHS, S_WIDTH_S, USUAL_SHAPE, event_end
from larzeh.datasets.records import RATE_HZ
from larzeh.pickers.protocol import Curves
from larzeh.times import NS

HIT_CORRELATION = 0.7


def correlations(curves: Sequence[Curves], p_s: float, s_s: float) -> list[float]:
    """For event, P and S. NaN where a label is missing; the event's needs both."""
    values = np.concatenate([each.values for each in curves], axis=1)
    times_s = [each.start_ns / NS + np.arange(each.values.shape[1]) / each.rate_hz for each in curves]
    samples = (np.concatenate(times_s) * RATE_HZ).round().astype(int).clip(0)
    p, s = p_s * RATE_HZ, s_s * RATE_HZ
    in_event = (samples >= np.round(p)) & (samples < np.round(event_end(p, s)))
    labels = in_event * 1.0, _near_bump(samples - p, P_WIDTH_S), _near_bump(samples - s, S_WIDTH_S)
    return [_pearson(curve, label) for curve, label in zip(values, labels, strict=True)]


def _near_bump(offsets: NDArray[Any], width_s: float) -> NDArray[Any]:
    """A label that is missing, or outside the record, is flat."""
    return np.where(
        np.abs(offsets) <= REACH_WIDTHS * width_s * RATE_HZ, USUAL_SHAPE.bump(offsets, width_s), 0
    )


def _pearson(curve: NDArray[Any], label: NDArray[Any]) -> float:
    if not len(label) or not np.ptp(label):
        return math.nan
    return float(np.corrcoef(curve, label)[0, 1]) if np.ptp(curve) else 0.0

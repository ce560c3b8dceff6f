"""Onsets as the leading edges of a deconvolved record."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from larzeh.signal.checks import Floats, require_range
from larzeh.signal.deconvolution import Deconvolution

MIN_SHARE = 0.2

_STRONG_SHARE = 0.4
_SWING_BLURS = 12
_SAME_EDGE_BLURS = 2.25
_FLAT_SHARE = 0.02
_NOISE_RATIO = 3.0


class Onset(NamedTuple):
    """An edge in a sharpened record: its time after the first sample, and its signed height."""

    time_s: float
    """From the first sample."""
    height: float
    """How far the edge carries the record from zero, with its sign, as a share of the record's peak."""


def find_onsets(result: Deconvolution, min_share: float = MIN_SHARE) -> list[Onset]:
    """The edges that lead away from zero by `min_share` of the peak, and by three times the noise."""
    require_range("the smallest onset", min_share, 0.01, 1)
    sharp, peak, onsets = result.samples, np.abs(result.samples).max(), []
    for start, stop, sign in _edges(sharp, _SAME_EDGE_BLURS * result.chosen.blur_s * result.rate_hz):
        rise = sign * sharp[stop] - max(sign * sharp[start], 0)
        if rise > 0 and rise >= max(min_share * peak, _NOISE_RATIO * result.noise):
            onsets.append(Onset(_middle(sharp, start, stop) / result.rate_hz, float(sign * rise / peak)))
    return onsets


def _edges(sharp: Floats, closest: float) -> list[tuple[int, int, int]]:
    """The start, stop and sign of each. Too narrow a blur leaves an edge as close steps, which are joined."""
    steps = np.diff(sharp)
    signs = np.sign(steps) * (np.abs(steps) > _FLAT_SHARE * np.abs(steps).max())
    edges: list[tuple[int, int, int]] = []
    for start, stop in pairwise(np.flatnonzero(np.diff(signs, prepend=0, append=0)).tolist()):
        if not (sign := int(signs[start])):
            continue
        follows = edges and edges[-1][2] == sign
        if follows and _middle(sharp, start, stop) - _middle(sharp, *edges[-1][:2]) < closest:
            start = edges.pop()[0]
        edges.append((start, stop, sign))
    return edges


def _middle(sharp: Floats, start: int, stop: int) -> float:
    return float(np.average(np.arange(start, stop) + 0.5, weights=np.abs(np.diff(sharp[start : stop + 1]))))


def first_main_onset(onsets: Sequence[Onset], blur_s: float) -> Onset | None:
    """The largest swing of the first wave that is not small beside the record's largest."""
    level = _STRONG_SHARE * max((abs(onset.height) for onset in onsets), default=0)
    swings: list[Onset] = []
    for onset in onsets:
        if not swings and abs(onset.height) < level:
            continue
        if swings and (
            onset.height * swings[-1].height > 0 or onset.time_s - swings[-1].time_s > _SWING_BLURS * blur_s
        ):
            break
        swings.append(onset)
    return max(swings, key=lambda onset: abs(onset.height), default=None)

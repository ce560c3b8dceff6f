"""Tells whether a sensor or its recorder has reached its limit."""

import numpy as np

from larzeh.seismology.conversion import Samples

_FULL_SCALE = 0.8 * 2**23, 2.0 * 2**23
"""Between these a 24-bit recorder, or the sensor matched to it, is at its limit, over which its filters ring.

Above, it has more bits.
"""
_MIN_SWING = 2**21
_FLAT_TOP_SAMPLES, _FLAT_TOP_STEPS = 3, 200


def is_clipped(top: float, at_top: float, offset: float, steps: float, largest: float) -> bool:
    """Judge a stretch of counts by its largest size, `top`, which `at_top` of them have.

    `steps` is its largest jump between samples over the channel's smallest, and `largest` the channel's top.
    """
    is_at_full_scale = _FULL_SCALE[0] <= top <= largest <= _FULL_SCALE[1] and top - abs(offset) > _MIN_SWING
    # A wave that moves by many steps between samples meets its peak three times only if it is cut off.
    return is_at_full_scale or (at_top >= _FLAT_TOP_SAMPLES and steps > _FLAT_TOP_STEPS)


def first_clipped(counts: Samples, onset: int) -> int | None:
    """Give the index at which the counts from `onset` on are first clipped, if they are."""
    sizes = np.abs(counts[onset:])
    top, steps = sizes.max(), 0.0
    if (at_top := np.count_nonzero(sizes == top)) >= _FLAT_TOP_SAMPLES:
        jumps = np.abs(np.diff(counts, prepend=counts[0]))
        steps = jumps[onset:].max() / jumps.min(where=jumps > 0, initial=np.inf)
    if not is_clipped(top, int(at_top), counts[: onset or None].mean(), steps, top):
        return None
    limit = _FULL_SCALE[0] if _FULL_SCALE[0] < top <= _FULL_SCALE[1] else top
    return onset + int(np.argmax(sizes >= limit))

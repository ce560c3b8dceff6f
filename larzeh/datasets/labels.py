"""The shapes of the curves that a network learns: event, P and S. They take arrays and tensors alike."""

import math
from typing import Any

from larzeh.datasets.records import RATE_HZ

P_WIDTH_S = 0.1
S_WIDTH_S = 0.15
CODA_FACTOR = 1.4
EVENT, P, S = range(3)


def bump(offset_samples: Any, width_s: Any) -> Any:
    """The label of a P or an S, at some distance from it."""
    return math.e ** (-0.5 * (offset_samples / (width_s * RATE_HZ)) ** 2)


def event_end(p: Any, s: Any) -> Any:
    """Where the event label, which starts at P, ends."""
    return s + CODA_FACTOR * (s - p)

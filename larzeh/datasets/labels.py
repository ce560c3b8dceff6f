"""The shapes of the curves that a network learns: event, P and S. They take arrays and tensors alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from larzeh.datasets.records import RATE_HZ

P_WIDTH_S = 0.1
S_WIDTH_S = 0.15
CODA_FACTOR = 1.4
EVENT, P, S = range(3)
# A label ends this many widths from its pick.
REACH_WIDTHS = 4
_SHAPES: dict[str, Callable[[Any], Any]] = {
    "gaussian": lambda widths: math.e ** (-0.5 * widths**2),
    "triangle": lambda widths: (1 - abs(widths)).clip(0),
    "box": lambda widths: (abs(widths) <= 1) * 1.0,
}


@dataclass(frozen=True)
class LabelShape:
    shape: str | Callable[[Any], Any] = "gaussian"
    """A name, or a function from the time after the pick, in widths, to the label."""
    p_width_s: float = P_WIDTH_S
    s_width_s: float = S_WIDTH_S

    def __post_init__(self) -> None:
        if not callable(self.shape) and str(self.shape) not in _SHAPES:
            raise ValueError(f"labels.shape must be {', '.join(_SHAPES)} or a _target_, not {self.shape!r}")
        if not all(0.01 <= width_s <= 10 for width_s in (self.p_width_s, self.s_width_s)):
            raise ValueError("a label's width must be from 0.01 to 10 s")

    def bump(self, offset_samples: Any, width_s: Any) -> Any:
        """The label of a P or an S, at some distance from it."""
        shape = _SHAPES[self.shape] if isinstance(self.shape, str) else self.shape
        return shape(offset_samples / (width_s * RATE_HZ))


USUAL_SHAPE = LabelShape()


def event_end(p: Any, s: Any) -> Any:
    """Where the event label, which starts at P, ends."""
    return s + CODA_FACTOR * (s - p)

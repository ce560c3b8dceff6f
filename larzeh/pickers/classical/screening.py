"""Which triggers are new earthquakes: not spikes, and not later phases of the last one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.settings import samples_in, setting

LEAD_SAMPLES = 2
_SPIKE_SAMPLES = 6
_SPIKE_RATIO = 30.0


@dataclass(frozen=True)
class ScreenSettings:
    hold_s: float = setting(
        30.0, 0, 600, "after a pick, triggers are taken for its S wave and coda this long"
    )
    hold_ratio: float = setting(
        18.0, 1, 1e9, "unless they are this many times larger than any since the pick"
    )


class Screen:
    def __init__(self, settings: ScreenSettings) -> None:
        self._hold, self._ratio = samples_in(settings.hold_s), settings.hold_ratio
        self._held_until = 0
        self._largest = 0.0

    def accepts(self, trigger: int, vertical: NDArray[np.float64]) -> bool:
        """`vertical` runs from `LEAD_SAMPLES` before the trigger to where the trigger was confirmed."""
        steps = np.abs(vertical[1:] - vertical[:-1])
        if _is_spike(steps):
            return False
        size = float(steps.max())
        if trigger < self._held_until and size < self._ratio * self._largest:
            self._largest = max(self._largest, size)
            return False
        self._held_until, self._largest = trigger + self._hold, size
        return True


def _is_spike(steps: NDArray[np.float64]) -> bool:
    """Whether a few samples dwarf all the others. A filter rings after a spike, so look at the record."""
    if len(steps) < 2 * _SPIKE_SAMPLES:
        return False
    peak = int(steps.argmax())
    after = steps[peak + _SPIKE_SAMPLES // 2 :][: 2 * _SPIKE_SAMPLES]
    return len(after) >= _SPIKE_SAMPLES // 2 and steps[peak] ** 2 > _SPIKE_RATIO * (after @ after) / len(
        after
    )

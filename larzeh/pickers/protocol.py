"""Every picker is a stream: it takes samples as they come and returns what is now certain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from larzeh.picks import Pick, Sensor
from larzeh.waveforms.blocks import Block


class Picker(Protocol):
    """Picks any number of sensors, each with its own state. How data is cut never changes a pick."""

    name: str
    rate_hz: float
    warm_up_s: float
    """After this much data, picks no longer depend on where the data began."""
    delay_s: float
    """A pick is confirmed at most this long after its arrival."""

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        """Take the next samples of some sensors, of any lengths, and return the new announcements."""
        ...

    def flush(self, sensor: Sensor) -> list[Pick]:
        """End a sensor's record: settle what is pending and forget it. An unknown sensor gives []."""
        ...


@runtime_checkable
class BatchPicker(Protocol):
    """A picker that is faster on much at once."""

    batch_samples: int
    """How many samples it would rather be fed in one call, where that keeps nobody waiting."""

    def flush_all(self, sensors: Sequence[Sensor]) -> list[Pick]:
        """What `flush` would give for each sensor in turn."""
        ...


@dataclass(slots=True)
class Curves:
    """Probabilities of shape (3, n): event, P, S. Times are those of the ground motion."""

    sensor: Sensor
    start_ns: int
    rate_hz: float
    values: NDArray[np.float32]


@runtime_checkable
class CurveSource(Protocol):
    """A picker with probability curves. It hands them to `on_curves`, in order, as they become final."""

    on_curves: Callable[[Curves], None] | None

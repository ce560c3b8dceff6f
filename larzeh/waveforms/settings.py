"""How much mess is put up with, and for how long."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import UsageError

Filler = Callable[[NDArray[np.float64], float], NDArray[np.floating]]
"""Takes samples with one run of NaN, and their rate in Hz; returns them with the run filled."""

MAX_GAP_S = 2.0
LIVE_WAIT_S, LIVE_REORDER_S = 10.0, 3.0
# A day file's components can end minutes apart, and nobody is waiting for an alert.
FILE_WAIT_S, FILE_REORDER_S = 3600.0, 600.0


@dataclass(frozen=True)
class Settings:
    live: bool = False
    components: Mapping[str, str] | str | None = None
    max_gap_s: float = MAX_GAP_S
    """A gap up to this long is bridged; a longer one ends the stretch."""
    max_wait_s: float | None = None
    """How far a component may fall behind the sensor's others before they go on without it."""
    reorder_s: float | None = None
    """How much data may pile up behind a missing record before it counts as a gap."""
    filler: Filler | None = None

    def __post_init__(self) -> None:
        for name, most_s in (("max_gap_s", 60), ("max_wait_s", 86_400), ("reorder_s", 86_400)):
            value = getattr(self, name)
            if value is not None and not 0 <= value <= most_s:
                raise UsageError(f"{name} must be from 0 to {most_s} seconds, not {value}")

    @property
    def wait_s(self) -> float:
        usual_s = LIVE_WAIT_S if self.live else FILE_WAIT_S
        # A component in a gap that will be bridged is not late.
        return max(usual_s if self.max_wait_s is None else self.max_wait_s, self.max_gap_s + 0.5)

    @property
    def hold_s(self) -> float:
        usual_s = LIVE_REORDER_S if self.live else FILE_REORDER_S
        return usual_s if self.reorder_s is None else self.reorder_s

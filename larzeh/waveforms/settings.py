"""How long gaps may be, and how long late data is waited for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import UsageError
from larzeh.times import NS

Filler = Callable[[NDArray[np.float64], float], NDArray[np.floating]]
"""Takes samples with one run of NaN, and their rate in Hz; returns them with the run filled."""

MAX_GAP_S = 2.0
_BEFORE_EDGE_NS, AFTER_EDGE_NS = NS // 10, 3 * NS // 10
TRANSPORT_S = 10.0
"""How much longer one component's finished record may take to arrive than another's."""
SLOWEST_RECORD_S = 8.0
"""How long a station may take to report a moment: a quiet record at 100 Hz takes 7 s to fill."""
LIVE_REORDER_S = 3.0
# A day file's components can end minutes apart, and nobody is waiting for an alert.
FILE_WAIT_S, FILE_REORDER_S = 3600.0, 600.0
# The most samples that a Steim2 record of 512 bytes, and one of 4,096, can hold.
FULL_RECORD_SAMPLES, _LARGEST_RECORD_SAMPLES = 721, 6601


def record_s(rate_hz: float, samples: int = 0) -> float:
    """Give how long a channel may take to fill a record. `samples` is the most that it has sent in one."""
    return min(max(samples, FULL_RECORD_SAMPLES), _LARGEST_RECORD_SAMPLES) / rate_hz


@dataclass(frozen=True)
class AssemblySettings:
    live: bool = False
    components: Mapping[str, str] | str | None = None
    max_gap_s: float = MAX_GAP_S
    """A gap up to this long is bridged; a longer one ends the segment."""
    max_wait_s: float | None = None
    """How far a component may fall behind the sensor's others before they go on without it."""
    reorder_s: float | None = None
    """How much data may pile up behind a missing record before it counts as a gap."""
    filler: Filler | None = None
    history_s: float = 0.0
    """How much of each sensor's past blocks is kept, to judge picks by and to lead a picker in."""
    batch_samples: int = 0
    """The steps of one feed are joined until they hold this many samples of all sensors together."""
    time_scale: float = 1.0
    """How many times the picker slows the data. The spans by which faults are judged shrink with it."""

    def __post_init__(self) -> None:
        for name, most_s in (("max_gap_s", 60), ("max_wait_s", 86_400), ("reorder_s", 86_400)):
            value = getattr(self, name)
            if value is not None and not 0 <= value <= most_s:
                raise UsageError(f"{name} must be from 0 to {most_s} seconds, not {value}")

    def wait_s(self, longest_record_s: float) -> float:
        """Give how far a component of a sensor with such records may fall behind the others."""
        if self.max_wait_s is not None:
            # A component in a gap that will be bridged is not late.
            return max(self.max_wait_s, self.max_gap_s + 0.5)
        # Twice, since two records may swap places.
        return 2 * longest_record_s + max(TRANSPORT_S, self.max_gap_s) if self.live else FILE_WAIT_S

    def masked_ns(self, first_ns: int, last_ns: int) -> tuple[int, int]:
        """Give the times between which a pick would be an artefact of a fault at these times."""
        before_ns, after_ns = (round(each / self.time_scale) for each in (_BEFORE_EDGE_NS, AFTER_EDGE_NS))
        return first_ns - before_ns, last_ns + after_ns

    @property
    def hold_s(self) -> float:
        usual_s = LIVE_REORDER_S if self.live else FILE_REORDER_S
        return usual_s if self.reorder_s is None else self.reorder_s

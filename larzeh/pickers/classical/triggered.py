"""Methods that need the whole event run on a window that a trigger opens."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.sensors import Follower, RecentSamples, SamplePick, Samples, in_order

Method = Callable[[NDArray[np.float64], int], list[SamplePick]]
"""From a (3, n) window and the trigger's place in it, to arrivals counted from the window's start."""

_SAME_ARRIVAL_SAMPLES = 100


class TriggeredFollower:
    """Gives `method` the samples from `before` each trigger to `after` it, or to the ends of the record.

    With `keep_triggers`, the triggers are picks too. `lag` is the longest that one takes to be declared.
    """

    def __init__(
        self,
        triggers: Follower,
        lag: int,
        method: Method,
        before: int,
        after: int,
        keep_triggers: bool = False,
    ) -> None:
        self._triggers, self._method, self._keep_triggers = triggers, method, keep_triggers
        self._before, self._after = before, after
        self.history = RecentSamples(before + max(after, lag + 1))
        self._open: deque[SamplePick] = deque()
        self.recent: deque[SamplePick] = deque(maxlen=8)

    def push(self, samples_zne: Samples) -> list[SamplePick]:
        self.history.append(samples_zne)
        return self._settle(self._triggers.push(samples_zne), self.history.stop - self._after)

    def finish(self) -> list[SamplePick]:
        return self._settle(self._triggers.finish(), self.history.stop)

    def _settle(self, triggers: list[SamplePick], latest: int) -> list[SamplePick]:
        self._open.extend(triggers)
        arrivals = list(triggers) if self._keep_triggers else []
        while self._open and self._open[0].onset <= latest:
            arrivals += self._analyse(self._open.popleft())
        return in_order(arrivals)

    def _analyse(self, trigger: SamplePick) -> list[SamplePick]:
        start = max(trigger.onset - self._before, 0)
        window = self.history.window(start, trigger.onset + self._after)
        declared = max(start + window.shape[1] - 1, trigger.declared)
        arrivals = []
        for found in self._method(window, trigger.onset - start):
            arrival = found._replace(onset=start + found.onset, declared=declared)
            # Windows overlap, so two may find one arrival.
            if not any(_same(arrival, other) for other in self.recent):
                self.recent.append(arrival)
                arrivals.append(arrival)
        return arrivals


def _same(one: SamplePick, other: SamplePick) -> bool:
    return one.phase == other.phase and abs(one.onset - other.onset) < _SAME_ARRIVAL_SAMPLES

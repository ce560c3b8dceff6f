"""P picks and polarity from the hyperbolic S-transform, on windows that FilterPicker opens."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.filter_picker import FilterFollower, FilterSettings
from larzeh.pickers.classical.sensors import ClassicalPicker, SamplePick
from larzeh.pickers.classical.settings import RATE_HZ, require_below, samples_in, setting
from larzeh.pickers.classical.triggered import TriggeredFollower
from larzeh.signal.first_arrival import SHORTEST_SAMPLES, first_arrival
from larzeh.signal.stransform import Hyperbolic


@dataclass(frozen=True)
class STransformSettings(FilterSettings):
    before_s: float = setting(6.0, 2, 60, "the window starts this long before the trigger")
    after_s: float = setting(1.5, 0.5, 30, "and ends this long after it")
    search_s: float = setting(1.0, 0, 30, "the search starts this long before the trigger; the rest is noise")
    low_hz: float = setting(3.0, 0.2, 45, "the lowest band")
    high_hz: float = setting(30.0, 5, 50, "the highest band")
    front: float = setting(0.33, 0.05, 20, "the window's width towards later samples, in periods")
    back: float = setting(1.5, 0.05, 20, "its width towards earlier samples")
    curvature_s: float = setting(0.029, 0, 100, "lambda: the window is lopsided at longer periods")
    derivative: int = setting(0, 0, 1, "1 applies the derivative filter")
    threshold: float = setting(16.0, 1, 1e6, "the energy over the noise that makes an arrival")
    onset_level: float = setting(3.6, 0, 1e6, "the level to which its rise is traced back")
    smoothing_s: float = setting(0.083, 0, 0.5, "the smoothing of the energy")

    def __post_init__(self) -> None:
        require_below(self, "low_hz", "high_hz")
        require_below(self, "front", "back")
        require_below(self, "search_s", "before_s")
        require_below(self, "onset_level", "threshold")

    @property
    def delay_s(self) -> float:
        return self.before_s + max(self.after_s, self.trigger_delay_s)


class STransformFollower(TriggeredFollower):
    def __init__(self, settings: STransformSettings) -> None:
        triggers, lag = FilterFollower(settings), samples_in(settings.trigger_delay_s)
        before, after = samples_in(settings.before_s), samples_in(settings.after_s)
        super().__init__(triggers, lag, partial(_pick_p, settings), before, after)
        self._short_record = before

    def finish(self) -> list[SamplePick]:
        """A short record, whose arrival may come before the trigger has settled, is searched whole."""
        arrivals, length = super().finish(), self.history.stop
        if self.recent or not SHORTEST_SAMPLES <= length <= self._short_record:
            return arrivals
        found = first_arrival(self.history.window(0, length)[0], RATE_HZ)
        if found is None:
            return []
        # The search is in the top bands, where the ringing of a resampler can turn the first motion over.
        return [SamplePick("P", samples_in(found.time_s), length - 1, found.uncertainty_s)]


def _pick_p(s: STransformSettings, window: NDArray[np.float64], trigger: int) -> list[SamplePick]:
    if window.shape[1] < RATE_HZ * 2.5:
        return []
    found = first_arrival(
        window[0],
        RATE_HZ,
        Hyperbolic(s.front, s.back, s.curvature_s),
        min_hz=s.low_hz,
        max_hz=s.high_hz,
        derivative=bool(s.derivative),
        noise_s=max(trigger / RATE_HZ - s.search_s, trigger / RATE_HZ / 2, 0.5),
        threshold=s.threshold,
        onset_level=s.onset_level,
        smoothing_s=s.smoothing_s,
    )
    return (
        [SamplePick("P", samples_in(found.time_s), 0, found.uncertainty_s, found.polarity)] if found else []
    )


stransform = partial(ClassicalPicker, "stransform", STransformSettings, STransformFollower)

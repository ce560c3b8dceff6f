"""FilterPicker: P picks with uncertainty and polarity, from the vertical."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.filter_bank import MAX_RISE_SAMPLES, TriggerBank, Tuning
from larzeh.pickers.classical.screening import LEAD_SAMPLES, Screen, ScreenSettings
from larzeh.pickers.classical.sensors import ClassicalPicker, RecentSamples, SamplePick, Samples
from larzeh.pickers.classical.settings import RATE_HZ, retuned, samples_in, setting


@dataclass(frozen=True)
class FilterSettings(ScreenSettings):
    noisy: ClassVar[bool] = False
    filter_window_s: float = setting(5.2, 0.02, 40, "the longest period; up to eight octave bands end at it")
    long_window_s: float = setting(6.0, 1, 120, "the memory of the running statistics")
    settle_s: float = setting(1.3, 0.5, 120, "no pick is made this soon after a record starts")
    up_s: float = setting(0.5, 0.05, 3, "t_up, over which a trigger is confirmed")
    trigger: float = setting(15.0, 2.5, 1000, "the first threshold, in standard deviations")
    confirm: float = setting(6.0, 0.5, 1000, "the second threshold, on the mean over t_up")
    rise_window_s: float = setting(0.06, 0.01, 1, "the smoothing of a band when its rise is traced back")
    rise_level: float = setting(0.5, 0, 10, "the level at which that rise begins")

    @property
    def warm_up_s(self) -> float:
        return self.settle_s + 15 * self.long_window_s + 2 * self.hold_s

    @property
    def trigger_delay_s(self) -> float:
        return self.up_s + MAX_RISE_SAMPLES / RATE_HZ

    @property
    def delay_s(self) -> float:
        return self.trigger_delay_s

    def tuning(self) -> Tuning:
        return Tuning(
            noisy=self.noisy,
            filter_window=samples_in(self.filter_window_s),
            long_window=samples_in(self.long_window_s),
            settle=samples_in(self.settle_s),
            up=samples_in(self.up_s),
            trigger=self.trigger,
            confirm=self.confirm,
            rise_window=samples_in(self.rise_window_s),
            rise_level=self.rise_level,
        )


@dataclass(frozen=True)
class NoisyFilterSettings(FilterSettings):
    noisy: ClassVar[bool] = True
    up_s: float = retuned(FilterSettings, "up_s", 1.0)
    confirm: float = retuned(FilterSettings, "confirm", 5.0)


class FilterFollower:
    def __init__(self, settings: FilterSettings) -> None:
        self._up = samples_in(settings.up_s)
        self._bank = TriggerBank(settings.tuning())
        self._history = RecentSamples(self._up + MAX_RISE_SAMPLES + LEAD_SAMPLES)
        self._screen = Screen(settings)

    def push(self, samples_zne: Samples) -> list[SamplePick]:
        self._history.append(samples_zne[0])
        return self._arrivals(self._bank.push(samples_zne[0]))

    def finish(self) -> list[SamplePick]:
        return self._arrivals(self._bank.finish())

    def _arrivals(self, triggers: list[list[int]]) -> list[SamplePick]:
        arrivals = []
        for onset, trigger in triggers:
            stop = min(trigger + self._up, self._history.stop)
            if self._screen.accepts(trigger, self._history.window(trigger - LEAD_SAMPLES, stop)):
                polarity = _polarity(self._history.window(onset, trigger + 1))
                arrivals.append(SamplePick("P", onset, stop - 1, (trigger - onset) / RATE_HZ, polarity))
        return arrivals


def _polarity(rise: NDArray[np.float64]) -> Literal["up", "down"] | None:
    slopes = np.diff(rise)
    if 3 * abs(slopes.sum()) <= 2 * np.abs(slopes).sum():
        return None
    return "up" if slopes.sum() > 0 else "down"


filterpicker = partial(ClassicalPicker, "filterpicker", FilterSettings, FilterFollower)
filterpicker_noisy = partial(ClassicalPicker, "filterpicker-noisy", NoisyFilterSettings, FilterFollower)

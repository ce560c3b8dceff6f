"""ObsPy's recursive STA/LTA and its on and off thresholds, with the state kept between packets."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.classical.screening import LEAD_SAMPLES, Screen, ScreenSettings
from larzeh.pickers.classical.sensors import ClassicalPicker, RecentSamples, SamplePick, Samples
from larzeh.pickers.classical.settings import RATE_HZ, require_below, samples_in, setting
from larzeh.signal.compiled import compiled
from larzeh.signal.filters import butterworth


@dataclass(frozen=True)
class StaLtaSettings(ScreenSettings):
    low_hz: float = setting(3.8, 0, 49, "the low corner of a causal four-pole filter; 0 for none")
    high_hz: float = setting(20.0, 0.1, 50, "its high corner; 50 for none")
    sta_s: float = setting(0.13, 0.01, 60, "the short average")
    lta_s: float = setting(3.5, 0.1, 600, "the long average; no pick is made this soon after a record starts")
    on: float = setting(6.0, 1, 1000, "the ratio that turns a trigger on")
    off: float = setting(2.2, 0.01, 1000, "the ratio that turns it off")
    min_on_s: float = setting(0.5, 0, 30, "a shorter trigger is dropped")

    def __post_init__(self) -> None:
        require_below(self, "low_hz", "high_hz")
        require_below(self, "sta_s", "lta_s")
        require_below(self, "off", "on")

    @property
    def warm_up_s(self) -> float:
        return 15 * self.lta_s + 2 * self.hold_s

    @property
    def delay_s(self) -> float:
        return self.min_on_s


class StaLtaFollower:
    def __init__(self, settings: StaLtaSettings) -> None:
        self._sections = np.reshape(butterworth(settings.low_hz, settings.high_hz, 4, RATE_HZ), (-1, 5))
        self._memory = np.zeros((len(self._sections), 2))
        self._averages = np.zeros(2)
        self._counts = np.array([0, -1])
        self._lasting = max(1, samples_in(settings.min_on_s))
        lengths = samples_in(settings.sta_s), samples_in(settings.lta_s), self._lasting
        self._tuning = *lengths, float(settings.on), float(settings.off)
        self._history = RecentSamples(self._lasting + LEAD_SAMPLES)
        self._screen = Screen(settings)

    def push(self, samples_zne: Samples) -> list[SamplePick]:
        vertical = samples_zne[0].copy()
        self._history.append(vertical)
        found = np.empty(len(vertical) // 2 + 1, np.int64)
        state = self._memory, self._averages, self._counts
        total = _advance(vertical, self._sections, *state, found, *self._tuning)
        return [arrival for trigger in found[:total].tolist() for arrival in self._screened(trigger)]

    def finish(self) -> list[SamplePick]:
        trigger = int(self._counts[1])
        return (
            self._screened(trigger) if trigger >= 0 and trigger + self._lasting > self._history.stop else []
        )

    def _screened(self, trigger: int) -> list[SamplePick]:
        stop = min(trigger + self._lasting, self._history.stop)
        accepted = self._screen.accepts(trigger, self._history.window(trigger - LEAD_SAMPLES, stop))
        return [SamplePick("P", trigger, stop - 1)] if accepted else []


@compiled
def _advance(
    samples: NDArray[np.float32],
    sections: NDArray[np.float64],
    memory: NDArray[np.float64],
    averages: NDArray[np.float64],
    counts: NDArray[np.int64],
    found: NDArray[np.int64],
    short: int,
    long: int,
    lasting: int,
    on: float,
    off: float,
) -> int:
    sta, lta, index, trigger, total = averages[0], averages[1], counts[0], counts[1], 0
    for sample in samples:
        value = float(sample)
        for k in range(len(sections)):
            out = sections[k, 0] * value + memory[k, 0]
            memory[k, 0] = sections[k, 1] * value - sections[k, 3] * out + memory[k, 1]
            memory[k, 1] = sections[k, 2] * value - sections[k, 4] * out
            value = out
        if index:  # ObsPy leaves out the first sample.
            sta = (1 / short) * value**2 + (1 - 1 / short) * sta
            lta = (1 / long) * value**2 + (1 - 1 / long) * lta
        if trigger < 0:
            if index >= long and sta > on * lta:
                trigger = index
        elif sta <= off * lta:
            trigger = -1
        index += 1
        if trigger >= 0 and index - trigger == lasting:
            found[total] = trigger
            total += 1
    averages[0], averages[1], counts[0], counts[1] = sta, lta, index, trigger
    return total


stalta = partial(ClassicalPicker, "stalta", StaLtaSettings, StaLtaFollower)

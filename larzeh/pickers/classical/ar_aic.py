"""ObsPy's AR-AIC picker (Akazawa 2004), on windows that STA/LTA opens."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from obspy.signal.trigger import ar_pick

from larzeh.errors import UsageError
from larzeh.pickers.classical.sensors import ClassicalPicker, SamplePick, in_order
from larzeh.pickers.classical.settings import RATE_HZ, require_below, samples_in, setting
from larzeh.pickers.classical.sta_lta import StaLtaFollower, StaLtaSettings
from larzeh.pickers.classical.triggered import TriggeredFollower

# ObsPy works in float32 with the sixth power of the record, and only rescales one that peaks below 100.
PEAK = 1e4


@dataclass(frozen=True)
class ArSettings(StaLtaSettings):
    before_s: float = setting(2.2, 1, 60, "the window starts this long before the trigger")
    p_after_s: float = setting(1.5, 0.5, 120, "P is sought in a window that ends this long after it")
    s_after_s: float = setting(30.0, 1, 120, "and S in one that ends this long after it")
    f1: float = setting(1.0, 0.1, 45, "the low corner of `ar_pick`, in Hz")
    f2: float = setting(45.0, 0.2, 49, "its high corner")
    lta_p: float = setting(1.0, 0.1, 30, "its long average for P, in seconds")
    sta_p: float = setting(0.067, 0.02, 10, "its short average for P")
    lta_s_wave: float = setting(2.0, 0.1, 30, "its long average for S (ObsPy's `lta_s`)")
    sta_s_wave: float = setting(0.31, 0.02, 10, "its short average for S (ObsPy's `sta_s`)")
    m_p: int = setting(2, 1, 20, "its AR order for P")
    m_s: int = setting(8, 1, 20, "its AR order for S")
    l_p: float = setting(0.15, 0.05, 1, "its variance window for P, in seconds")
    l_s: float = setting(0.51, 0.05, 1, "its variance window for S")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_below(self, "f1", "f2")
        require_below(self, "sta_p", "lta_p")
        require_below(self, "sta_s_wave", "lta_s_wave")
        require_below(self, "lta_p", "before_s")
        require_below(self, "lta_s_wave", "before_s")
        for order, window in ("m_p", "l_p"), ("m_s", "l_s"):
            if getattr(self, order) + 1 >= samples_in(getattr(self, window)):
                raise UsageError(
                    f"{window} holds too few samples for {order}; lengthen it or lower the order"
                )

    @property
    def delay_s(self) -> float:
        return self.before_s + max(self.p_after_s, self.s_after_s, self.min_on_s)


class ArFollower:
    """P from a short window, so that it is soon known and the S wave cannot draw it; S from a long one."""

    def __init__(self, settings: ArSettings) -> None:
        self._settings = settings
        lag, before = samples_in(settings.min_on_s), samples_in(settings.before_s)
        self._phases = [
            TriggeredFollower(StaLtaFollower(settings), lag, method, before, samples_in(after_s))
            for method, after_s in ((self._p, settings.p_after_s), (self._s, settings.s_after_s))
        ]

    def push(self, samples_zne: NDArray[np.float32]) -> list[SamplePick]:
        return in_order([arrival for phase in self._phases for arrival in phase.push(samples_zne)])

    def finish(self) -> list[SamplePick]:
        return in_order([arrival for phase in self._phases for arrival in phase.finish()])

    def _p(self, window: NDArray[np.float64], trigger: int) -> list[SamplePick]:
        p, _ = self._ar_pick(window, s_pick=False)
        return [SamplePick("P", p, 0)] if p > 0 else []

    def _s(self, window: NDArray[np.float64], trigger: int) -> list[SamplePick]:
        # ObsPy reads outside its arrays if its P lies within one long average of the window's start.
        if not np.ptp(window[1:], axis=1).any():
            return []
        if self._ar_pick(window, s_pick=False)[0] < samples_in(self._settings.lta_s_wave):
            return []
        _, s = self._ar_pick(window, s_pick=True)
        return [SamplePick("S", s, 0)] if s > trigger else []

    def _ar_pick(self, window: NDArray[np.float64], s_pick: bool) -> tuple[int, int]:
        s = self._settings
        needs = [(s.lta_p, s.l_p, s.m_p), (s.lta_s_wave, s.l_s, s.m_s)][: 1 + s_pick]
        if any(
            window.shape[1] < samples_in(long_s + 4 * fit_s) + 4 * order for long_s, fit_s, order in needs
        ):
            return 0, 0
        z, n, e = window
        if not np.ptp(window[1:], axis=1).any():
            n = e = z
        horizontal_peak = max(np.ptp(n), np.ptp(e))
        scaled = z * PEAK / np.ptp(z), n * PEAK / horizontal_peak, e * PEAK / horizontal_peak
        averages = s.lta_p, s.sta_p, s.lta_s_wave, s.sta_s_wave
        p_s, s_s = ar_pick(*scaled, RATE_HZ, s.f1, s.f2, *averages, s.m_p, s.m_s, s.l_p, s.l_s, s_pick)
        return samples_in(p_s), samples_in(s_s)


ar = partial(ClassicalPicker, "ar", ArSettings, ArFollower)

"""What the waveform around a network's pick says of it: its SNR, first motion and uncertainty."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.model_file import ModelFile
from larzeh.pickers.peaks import power, snr_db
from larzeh.picks import Phase, Polarity

Samples = NDArray[np.float32]

# An onset is judged by this much motion before it, and after.
_BEFORE_S, _AFTER_S = 1.0, 0.5
# The natural logarithm of a rise in power, past which an onset is timed no better.
_MAX_RISE = 7.0
# No pick is better than its sampling, and one that is worse than this is another arrival.
UNCERTAINTY_RANGE_S = (0.01, 0.5)


class OnsetReader:
    """Leaves out whatever a model file has no means to tell, and everything unless it `is_wanted`."""

    def __init__(self, file: ModelFile | None = None) -> None:
        self._polarity = file.polarity if file else None
        self._weights: Mapping[str, Mapping[str, float]] = file.spec.uncertainty if file else {}
        self.is_wanted = True

    def details(
        self, samples: Samples, onset: int, phase: Phase, probability: float, rate_hz: float
    ) -> dict[str, Any]:
        """The fields of a confirmed pick that are read from its waveform."""
        if not self.is_wanted:
            return {}
        return {
            "snr_db": snr_db(samples, onset, phase, rate_hz),
            "uncertainty_s": self._uncertainty_s(samples, onset, phase, probability, rate_hz),
            "polarity": self._polarity_of(samples, onset, phase),
        }

    def _polarity_of(self, samples: Samples, onset: int, phase: Phase) -> Polarity | None:
        """The first motion of a P on the vertical, if the network is sure enough of it."""
        if phase != "P" or not self._polarity:
            return None
        spec = self._polarity.spec
        start = onset - spec.geometry["onset_samples"]
        window = samples[:, max(start, 0) : start + spec.geometry["window_samples"]]
        if window.shape[1] < spec.geometry["window_samples"]:
            return None
        up = float(self._polarity.run(["probability"], {"waveforms": window[np.newaxis].copy()})[0][0])
        sure = spec.thresholds["polarity"]
        return "up" if up >= sure else "down" if 1 - up >= sure else None

    def _uncertainty_s(
        self, samples: Samples, onset: int, phase: Phase, probability: float, rate_hz: float
    ) -> float | None:
        """The error that 68% of such picks stay within. Its logarithm is a weighted sum of `timing_terms`."""
        if phase not in self._weights:
            return None
        terms = timing_terms(samples, onset, phase, probability, rate_hz)
        low, high = map(math.log, UNCERTAINTY_RANGE_S)
        total = sum(weight * terms[name] for name, weight in self._weights[phase].items())
        return round(math.exp(min(max(total, low), high)), 3)


def timing_terms(
    samples: Samples, onset: int, phase: Phase, probability: float, rate_hz: float
) -> dict[str, float]:
    """What makes a pick exact: a sure network, a steep rise in power, and a high frequency.

    P is measured on the vertical and S on the horizontals, or on whatever is there if those are dead.
    """
    start = max(onset - round(_BEFORE_S * rate_hz), 0)
    around = samples[:, start : onset + round(_AFTER_S * rate_hz)].astype(np.float64)
    slopes = around[:, 1:] - around[:, :-1]
    chosen = slopes[:1] if phase == "P" else slopes[1:]
    chosen = chosen if chosen.any() else slopes
    before, after = chosen[:, : onset - start], chosen[:, onset - start :]
    noise, signal, bends = (power(each) + 1e-100 for each in (before, after, after[:, 1:] - after[:, :-1]))
    return {
        "constant": 1.0,
        "probability": probability,
        "rise": min(max(math.log(signal / noise), 0), _MAX_RISE),
        "log_frequency": math.log(max(math.sqrt(bends / signal) * rate_hz / (2 * math.pi), 1)),
    }

"""The odds that a pick is a wave that was due near its time. It is compiled, as it runs for every pick."""

import math
from typing import Any

import numpy as np

from larzeh.network.association.thresholds import Thresholds
from larzeh.seismology.likelihoods import PEAK_DENSITY, log_bell
from larzeh.signal.compiled import compiled

_LIMITS = (
    "p_error_s",
    "s_error_s",
    "p_model_error",
    "s_model_error",
    "model_error_span_s",
    "background_rate_hz",
    "search_margin_s",
    "wrong_phase_odds",
)
_OWN_S, _MODEL_SHARE, _SPAN_S, _RATE_HZ, _MARGIN_S, _WRONG_PHASE = 0, 2, 4, 5, 6, 7


def errors_of(limits: Thresholds) -> Any:
    """Give the thresholds in the form that the functions here take."""
    return np.array([getattr(limits, name) for name in _LIMITS], float)


@compiled
def error_s(errors: Any, is_s: bool, stated_s: float, after_first_s: float) -> float:
    elapsed_s = max(after_first_s, 0)
    of_model_s = errors[_MODEL_SHARE + is_s] * elapsed_s / (1 + elapsed_s / errors[_SPAN_S])
    return max(errors[_OWN_S + is_s], stated_s) + of_model_s


@compiled
def time_odds(errors: Any, residual_s: float, expected_s: float) -> float:
    return math.log(PEAK_DENSITY / (expected_s * errors[_RATE_HZ])) + log_bell(residual_s / expected_s)


@compiled
def fits(errors: Any, picks: Any, first_s: float, widening: float) -> Any:
    """Find the waves that each pick fits better than it fits anything so far.

    A column of `picks` holds the time, when P and S are due, 1 if it is labelled S, 1 if that label may be
    wrong, its stated error, its rise error, and its odds in another event. A row of the result holds the
    pick's index, 1 for S, the residual, the odds, and what they gain.
    """
    found, used = np.empty((2 * picks.shape[1], 5)), 0
    for i in range(picks.shape[1]):
        label, may_swap, stated_s, rise_s, to_beat = (
            picks[3, i],
            picks[4, i],
            picks[5, i],
            picks[6, i],
            picks[7, i],
        )
        for is_s in (False, True):
            due_s, is_swapped = picks[1 + is_s, i], is_s != (label > 0)
            residual_s = picks[0, i] - due_s
            if abs(residual_s) > errors[_MARGIN_S] or (is_swapped and not may_swap):
                continue
            expected_s = error_s(errors, is_s, stated_s, due_s - first_s)
            # A slow rise excuses an early pick, and makes a late one no likelier.
            scaled_s = residual_s if residual_s < 0 else residual_s * (1 + rise_s / expected_s)
            if not is_swapped and not to_beat:
                scaled_s /= widening
            odds = time_odds(errors, scaled_s, expected_s + rise_s) - errors[_WRONG_PHASE] * is_swapped
            if odds > to_beat:
                row = found[used]
                row[0], row[1], row[2], row[3], row[4] = i, is_s, residual_s, odds, odds - to_beat
                used += 1
    return found[:used]

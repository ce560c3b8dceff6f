from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.errors import UsageError
from larzeh.pickers.peaks import PeakFinder, chosen_thresholds, find_peaks, snr_db


def test_only_the_highest_top_within_the_radius_is_a_peak():
    curve = np.array([0, 0.5, 0.4, 0.9, 0.9, 0, 0, 0, 0.6, 0, 0, 0, 0.2, 0, 0, 1])
    assert find_peaks(curve, 0.3, 2).tolist() == [3, 8]


def test_a_deep_valley_keeps_close_peaks_apart():
    curve = np.array([0, 0.5, 0.1, 0.9, 0.3, 0.6, 0])
    assert find_peaks(curve, 0.4, 5, valley=0.2).tolist() == [1, 3]


@given(st.integers(0, 99), st.lists(st.integers(0, 300)), st.integers(1, 40), st.sampled_from([0, 0.2]))
def test_how_a_curve_is_cut_never_changes_its_peaks(seed, cuts, radius, valley):
    curve = np.random.default_rng(seed).random(300).round(1).astype(np.float32)
    finder = PeakFinder(0.4, radius, valley=valley)
    peaks = [peak for a, b in pairwise([0, *sorted(cuts), 300]) for peak in finder.feed(curve[a:b])]
    assert [peak.sample for peak in peaks + finder.flush()] == find_peaks(curve, 0.4, radius, valley).tolist()


def test_tenfold_amplitude_is_20_db_even_on_a_microseism():
    time_s = np.arange(1000) / 100
    samples = np.sin(2 * np.pi * 10 * time_s) * np.where(time_s < 5, 1, 10) + 5 * np.sin(time_s)
    assert snr_db(np.tile(samples, (3, 1)), 500, "P", 100) == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize(
    "parameters", [{"p_threshold": "x"}, {"p_threshold": "nan"}, {"P": 1}, {"p_threshold": 0}]
)
def test_a_wrong_threshold_is_refused(parameters):
    with pytest.raises(UsageError, match="p_threshold"):
        chosen_thresholds("model", {"P": 0.3}, parameters)

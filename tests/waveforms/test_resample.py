import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.signal.resample import Resampler, resample
from larzeh.times import NS

RATES = [20, 31.25, 31.059, 40, 50, 100.002, 200, 250, 500]


@pytest.mark.parametrize("rate_hz", RATES)
def test_a_tone_keeps_its_size_and_its_time_from_a_start_off_the_grid(rate_hz):
    start_ns = 1_600_000_000 * NS + 3_700_000
    resampler = Resampler(rate_hz, 100, start_ns)
    first_s = (resampler.next_index * 10**7 - start_ns) / NS
    made = resampler.feed(np.sin(2 * np.pi * 3 * np.arange(round(60 * rate_hz)) / rate_hz))
    expected = np.sin(2 * np.pi * 3 * (first_s + np.arange(len(made)) / 100))
    assert np.abs(made - expected)[50:].max() < 0.01
    assert len(made) / 100 == pytest.approx(60 - resampler.delay_ns / NS, abs=0.06)
    assert resampler.delay_ns <= 0.2 * NS


def test_what_lies_above_the_new_nyquist_is_not_folded_into_the_band():
    assert np.abs(resample(np.sin(2 * np.pi * 90 * np.arange(5000) / 500), 500, 100)[50:-50]).max() < 0.003


@given(rate_hz=st.sampled_from(RATES), cuts=st.lists(st.integers(0, 3000), max_size=8))
def test_packet_sizes_never_change_the_output(rate_hz, cuts):
    samples, resampler = np.random.default_rng(0).normal(size=3000), Resampler(rate_hz, 100)
    parts = [resampler.feed(part) for part in np.split(samples, sorted(cuts))]
    np.testing.assert_allclose(
        np.concatenate([*parts, resampler.flush()]), resample(samples, rate_hz, 100), atol=1e-12
    )

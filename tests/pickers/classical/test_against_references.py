"""The compiled pickers against ObsPy, and against FilterPicker's equations written out slowly."""

import numpy as np
import obspy
import pytest
from obspy.signal.filter import bandpass
from obspy.signal.trigger import ar_pick, recursive_sta_lta, trigger_onset

from larzeh.pickers.classical.ar_aic import ArSettings
from larzeh.pickers.classical.filter_bank import TriggerBank
from larzeh.pickers.classical.filter_picker import FilterSettings, NoisyFilterSettings
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker


def samples_of(picks, phase):
    return [round(pick.time_ns / 1e7) for pick in picks if pick.phase == phase]


@pytest.fixture(scope="module")
def records(quake):
    """Two simulated records, and the real one that comes with ObsPy."""
    real = np.array([trace.data - trace.data[0] for trace in obspy.read()], np.float32)
    return [quake(0), quake(1, size=15), real]


def test_stalta_triggers_where_obspy_does(records):
    given = {"low_hz": 2, "high_hz": 20, "sta_s": 0.2, "lta_s": 3, "on": 2, "off": 1.2}
    picker = load_picker("stalta", parameters=given | {"min_on_s": 0, "hold_s": 0})
    record = np.hstack(records[:2] * 3)
    record[:, :20] *= np.linspace(0, 1, 20) ** 2
    ratio = recursive_sta_lta(bandpass(record[0], 2, 20, 100, corners=4), 20, 300)
    expected = [start for start, _ in trigger_onset(ratio, 2, 1.2)]
    assert len(expected) >= 6
    assert samples_of(pick_array(picker, record, 100), "P") == expected


def test_ar_gives_obspys_picks_on_the_window_that_a_trigger_opens(records):
    s = ArSettings()
    shape = s.f1, s.f2, s.lta_p, s.sta_p, s.lta_s_wave, s.sta_s_wave, s.m_p, s.m_s, s.l_p, s.l_s
    triggers = {name: getattr(s, name) for name in ("on", "off", "sta_s", "lta_s", "low_hz", "high_hz")}
    for record in records[:2]:
        (trigger,) = samples_of(pick_array(load_picker("stalta", parameters=triggers), record, 100), "P")
        start = trigger - round(100 * s.before_s)
        p_s, _ = ar_pick(*record[:, start : trigger + round(100 * s.p_after_s)], 100, *shape, False)
        _, s_s = ar_pick(*record[:, start : trigger + round(100 * s.s_after_s)], 100, *shape)
        picks = pick_array(load_picker("ar"), record, 100)
        assert samples_of(picks, "P") == [start + round(100 * p_s)]
        assert samples_of(picks, "S") == [start + round(100 * s_s)]


def three_stages(samples, periods):
    """Difference, high-pass, high-pass, low-pass. Time runs down the rows, and bands across."""
    width = periods / (2 * np.pi)
    samples = np.diff(samples, axis=0, prepend=samples[:1])
    for stage in ("high", "high", "low"):
        out, last_in, last_out = np.empty((len(samples), len(periods))), 0, 0
        for i, sample in enumerate(samples):
            if stage == "high":
                out[i] = width / (width + 1) * (last_out + sample - last_in)
            else:
                out[i] = last_out + 1 / (width + 1) * (sample - last_out)
            last_in, last_out = sample, out[i]
        samples = out
    return samples


def slow_filter_picker(record, tuning):
    periods = np.array([2.0**n for n in range(20) if 2**n <= tuning.filter_window][-8:])
    bands = three_stages(record.astype(float)[:, None], periods)
    energies = (three_stages(bands, periods) if tuning.noisy else bands) ** 2
    cap = 5 * tuning.trigger
    mean = variance = smooth = rise = np.zeros(len(periods))
    function, rises = np.zeros(len(record)), np.zeros(len(record), int)
    for i in range(1, len(record)):
        excess = energies[i] - mean
        if i > tuning.settle:
            scores = excess / np.sqrt(variance)
            function[i], rises[i] = np.clip(scores.max(), 0, cap), min(rise[scores.argmax()] + 1, 100)
            excess = np.minimum(excess, cap * np.sqrt(variance))
        smooth = smooth + (excess - smooth) / tuning.rise_window
        rise = np.where(smooth > tuning.rise_level * np.sqrt(variance), rise + 1, 0)
        weight = 1 / min(i, tuning.long_window)
        mean, variance = mean + weight * excess, (1 - weight) * (variance + weight * excess**2)
    found, armed = [], True
    for i in range(len(record) - tuning.up + 1):
        armed = armed or function[i] <= 2
        if armed and function[i] > tuning.trigger and function[i : i + tuning.up].mean() > tuning.confirm:
            found.append([i - rises[i], i])
            armed = False
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", [FilterSettings, NoisyFilterSettings])
@pytest.mark.parametrize("given", [{}, {"trigger": 5, "confirm": 1.5, "up_s": 0.2, "filter_window_s": 0.16}])
def test_the_vectorised_filter_picker_follows_the_equations(records, kind, given):
    tuning = kind(**given).tuning()
    for record in records:
        expected = slow_filter_picker(record[0], tuning)
        assert expected
        assert TriggerBank(tuning).push(record[0]) == expected

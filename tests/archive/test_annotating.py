import numpy as np
import obspy
import pytest
import torch
from matplotlib import pyplot

import larzeh
from larzeh.datasets.simulated import simulated_dataset
from larzeh.export.checkpoint import load_checkpoint

RECORDS = simulated_dataset(2)
BATCH = np.array(RECORDS.waveforms([0, 1]))


def test_each_record_of_a_batch_is_picked_at_its_own_samples():
    picks = larzeh.pick(BATCH, rate_hz=100)
    found = {(int(pick.sensor.station), pick.phase): pick.time_ns / 1e7 for pick in picks}
    labels = {
        (row, phase): RECORDS.metadata[f"{phase.lower()}_sample"][row] for row in (0, 1) for phase in "PS"
    }
    assert found == pytest.approx(labels, abs=20)
    assert larzeh.pick(list(BATCH), rate_hz=100) == picks


@pytest.mark.parametrize(("model", "step"), [("stream", 1), ("multitask", 1), ("stream", 2)])
def test_an_arrays_curves_peak_at_its_arrivals_at_any_rate(model, step):
    curves = larzeh.annotate(BATCH[:, :, ::step], model, rate_hz=100 / step)
    assert curves.shape == (2, 3, 6000 // step) and np.isfinite(curves[:, :, :-20]).all()
    assert curves[:, 1:].argmax(axis=2) * step == pytest.approx(RECORDS.arrivals()[:, :, 0], abs=20)
    assert larzeh.annotate(BATCH[1, :, ::step], model, rate_hz=100 / step) == pytest.approx(
        curves[1], abs=1e-4, nan_ok=True
    )


def test_a_streams_curves_peak_at_its_picks():
    (curve,) = larzeh.annotate(obspy.read()).select(id="BW.RJOB..EHP")
    assert abs(curve.times("utcdatetime")[curve.data.argmax()] - larzeh.pick(obspy.read())[0].time) < 0.05


def test_a_gap_in_an_array_has_no_curve():
    record = BATCH[0].copy()
    record[:, 4000:5000] = np.nan
    event = larzeh.annotate(record, rate_hz=100)[0]
    assert np.isnan(event[4010:4990]).all() and np.isfinite(event[:3900]).all()


def test_a_detector_gives_a_probability_for_each_window():
    start = int(RECORDS.metadata["p_sample"][0]) - 500
    noise = np.random.default_rng(0).normal(size=(3, 2560))
    found = larzeh.annotate(np.array([BATCH[0, :, start : start + 2560], noise]), "lcnn", rate_hz=100)
    assert found.round().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (BATCH, {}, "needs its sampling rate"),
        (BATCH[0].T, {"rate_hz": 100}, r"Z, N, E order .* shape \(6000, 3\)"),
        (BATCH, {"rate_hz": 100, "model": "lcnn"}, r"takes arrays of shape \(3, 2560\)"),
        (BATCH, {"rate_hz": 100, "model": "stalta"}, "no probability curves"),
    ],
)
def test_a_wrong_call_says_what_to_give(data, options, cause):
    with pytest.raises(larzeh.LarzehError, match=cause):
        larzeh.annotate(data, **options)


@pytest.mark.parametrize(("name", "window"), [("lcnn", 2560), ("multitask", 6000)])
def test_a_torch_network_names_the_window_that_it_takes(name, window):
    with pytest.raises(larzeh.LarzehError, match=rf"\(batch, 3, {window}\), not \(1, 3, 3001\)"):
        load_checkpoint(name)[0](torch.zeros(1, 3, 3001))


@pytest.mark.slow
def test_picks_are_drawn_on_the_record_that_is_asked_for():
    figure = larzeh.pick(BATCH, rate_hz=100).plot(BATCH, rate_hz=100, station="1")
    marks = [line.get_xdata()[0] for line in figure.axes[0].lines[1:]]
    assert marks == pytest.approx(RECORDS.arrivals()[1, :, 0] / 100, abs=0.2)
    assert figure.axes[-1].get_ylabel() == "Probability"
    pyplot.close(figure)

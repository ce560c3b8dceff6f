import csv

import numpy as np
import obspy
import pytest
from click.testing import CliRunner

import larzeh
from larzeh.cli import cli
from larzeh.errors import UsageError

START = obspy.UTCDateTime(2024, 3, 1, 12)


def record(rate_hz):
    stream = obspy.read()
    for trace in stream:
        trace.stats.starttime, trace.stats.sampling_rate = START, rate_hz
    return stream


@pytest.mark.parametrize("model", ["stream", "multitask", "stalta"])
def test_a_slowed_record_gets_the_picks_of_the_earthquake_that_it_looks_like(model):
    usual = larzeh.pick(record(100), model)
    # At this scale, P comes sooner after the start than a pick of an earthquake may.
    brief = larzeh.pick(record(5000), model, parameters={"time_scale": 50})
    assert [pick.phase for pick in brief] == [pick.phase for pick in usual] != []
    for fast, slow in zip(brief, usual, strict=True):
        assert 50 * (fast.time_ns - START.ns) == slow.time_ns - START.ns
        assert 50 * (fast.declared_ns - START.ns) == slow.declared_ns - START.ns
        assert 50 * (fast.uncertainty_s or 0) == pytest.approx(slow.uncertainty_s or 0)


@pytest.mark.parametrize("options", [[], ["--chunk", "0.1"]])
def test_a_scale_need_not_divide_the_rate_and_curves_keep_true_times(tmp_path, options):
    record(2000).write(tmp_path / "mine.mseed")
    arguments = [
        f"{tmp_path}/mine.mseed",
        "--time-scale",
        "17",
        "--details",
        "--curves",
        f"{tmp_path}/curves",
    ]
    result = CliRunner().invoke(cli, ["pick", *arguments, *options])
    p, s = csv.DictReader(result.stdout.splitlines())
    assert obspy.UTCDateTime(p["time"]) - START == pytest.approx(4.7 / 20, abs=0.005)
    assert s["phase"] == "S" and 0 < float(p["uncertainty_s"]) < 0.01
    (curve,) = obspy.read(tmp_path / "curves/*").select(channel="*P")
    peak = curve.stats.starttime + np.argmax(curve.data) * curve.stats.delta
    assert abs(peak - obspy.UTCDateTime(p["time"])) < 0.002


@pytest.mark.parametrize("scale", ["0", "nan", "fast", 1000])
def test_a_wrong_scale_is_refused(scale):
    with pytest.raises(UsageError, match="time_scale"):
        larzeh.pick(record(100), parameters={"time_scale": scale})

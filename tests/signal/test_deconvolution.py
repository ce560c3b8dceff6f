import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import signal

from larzeh.cli import cli
from larzeh.errors import InputError, UsageError
from larzeh.signal.deconvolution import deconvolve
from larzeh.signal.edges import find_onsets
from larzeh.signal_commands.predictions import PhaseTimes
from tests.support.signals import CANDIDATES_S, PULSE_RATE_HZ, TRAIN, are_parted, blurred, two_pulses

BOXES = blurred(TRAIN, "boxes", 0.2, 0)


@pytest.mark.parametrize("shape", ["boxes", "one-sided triangles"])
@pytest.mark.parametrize("blur_s", CANDIDATES_S)
def test_the_search_returns_the_true_blur(shape, blur_s):
    assert deconvolve(blurred(TRAIN, shape, blur_s, 0), PULSE_RATE_HZ, CANDIDATES_S).chosen.blur_s == blur_s


@pytest.mark.parametrize(("scale", "offset", "upsample"), [(1, 0, 1), (1e-9, 0, 1), (1e4, 1e6, 5)])
def test_onsets_and_heights_are_recovered_with_no_candidates_given(scale, offset, upsample):
    result = deconvolve(
        offset + scale * signal.resample(BOXES, upsample * len(BOXES)), upsample * PULSE_RATE_HZ
    )
    onsets = find_onsets(result)
    assert result.chosen.blur_s == 0.2
    assert [onset.time_s for onset in onsets] == pytest.approx([pulse[0] for pulse in TRAIN], abs=0.1)
    assert [onset.height for onset in onsets] == pytest.approx([pulse[1] for pulse in TRAIN], abs=0.1)
    assert np.abs(result.samples).max() == pytest.approx(scale, rel=0.1)


def test_parts_two_pulses_that_the_blur_made_one():
    peaks, _ = signal.find_peaks(two_pulses("boxes", 0.5, 0), prominence=0.2)
    assert len(peaks) == 1
    assert are_parted("boxes", 0.5, 0)


def test_noise_has_no_onsets():
    assert find_onsets(deconvolve(blurred([], "boxes", 0.2, 0), PULSE_RATE_HZ, CANDIDATES_S)) == []


@pytest.mark.parametrize(
    ("samples", "blurs_s", "error", "message"),
    [
        (np.tile(BOXES, 500), [0.1], InputError, "too large"),
        (BOXES, [0.001], InputError, "out of range"),
        (BOXES, [10], InputError, "out of range"),
        (BOXES, [-1], UsageError, "out of range"),
        (np.ones(400), [0.1], InputError, "flat"),
    ],
)
def test_refuses_what_it_cannot_deconvolve(samples, blurs_s, error, message):
    with pytest.raises(error, match=message):
        deconvolve(samples, PULSE_RATE_HZ, blurs_s)


def run(tmp_path, *arguments):
    return CliRunner().invoke(cli, ["deconvolve", *map(str, arguments), "--output", f"{tmp_path}/out"])


@pytest.mark.slow
def test_the_command_times_onsets_from_the_first_and_goes_on_past_a_bad_record(tmp_path):
    records = {"ONE": BOXES, "TWO": np.roll(BOXES, 20), "FLAT": np.zeros(400)}
    traces = [
        obspy.Trace(row, {"station": code, "sampling_rate": PULSE_RATE_HZ}) for code, row in records.items()
    ]
    obspy.Stream(traces).write(str(tmp_path / "a.mseed"), "MSEED")
    result = run(tmp_path, tmp_path / "a.mseed", "--blur", "0.1", "--blur", "0,2", "--blur", "0.3")
    assert (result.exit_code, ".FLAT..: the record is flat" in result.stderr) == (1, True), result.output
    table = pd.read_csv(tmp_path / "out" / "onsets.csv")
    assert table.relative_s.tolist() == pytest.approx([0, 4, 8, 12.5] * 2, abs=0.1)
    assert set(table.blur_s) == {0.2}
    assert [len(trace) for trace in obspy.read(tmp_path / "out" / "deconvolved.mseed")] == [400, 400]
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {"sections.png", "l-curves.png"}


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--phase", "P"], "give both --event and --stations"), (["--band", "2", "1"], "out of range")],
)
def test_a_wrong_call_is_refused_before_any_reading(tmp_path, options, message):
    result = run(tmp_path, tmp_path / "absent.mseed", *options)
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_spdks_leaves_sks_near_105_degrees_at_the_slowness_of_diffracted_p():
    times = PhaseTimes(["SKS", "SPdKS"], 500, "iasp91")
    assert "SPdKS" not in times.at(104)
    assert times.at(106)["SPdKS"] == pytest.approx(times.at(106)["SKS"], abs=0.1)
    # In iasp91 the core's radius is 3,482 km, and P just above it runs at 13.69 km/s.
    assert times.at(120)["SPdKS"] - times.at(110)["SPdKS"] == pytest.approx(
        np.radians(10) * 3482 / 13.69, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(("height", "delays_s"), [(0.5, [7]), (1.4, [7]), (-0.5, []), (0, [])])
def test_spdks_is_timed_even_when_it_is_the_larger_and_is_never_sks_itself(height, delays_s, tmp_path):
    (tmp_path / "event.csv").write_text("time,latitude,longitude,depth_km\n2020-01-01T00:00:00,0,0,500\n")
    (tmp_path / "stations.csv").write_text("network,station,latitude,longitude\nXX,SIM,0,115\n")
    samples = blurred([(33, 1, 2), (40, height, 2)], "one-sided triangles", 0.4, 0, seconds=70)
    header = {"network": "XX", "station": "SIM", "sampling_rate": PULSE_RATE_HZ}
    start = obspy.UTCDateTime(2020, 1, 1) + 1424.3 - 30
    obspy.Trace(samples, header | {"starttime": start}).write(str(tmp_path / "a.mseed"), "MSEED")
    tables = "--event", tmp_path / "event.csv", "--stations", tmp_path / "stations.csv"
    result = run(tmp_path, tmp_path / "a.mseed", *tables, "--phase", "SKS", "--phase", "SPdKS", "--blur", 0.4)
    assert result.exit_code == 0, result.output
    found = pd.read_csv(tmp_path / "out" / "onsets.csv").query("phase == 'SPdKS'")
    assert found.relative_s.tolist() == pytest.approx(delays_s, abs=0.2)


def test_skks_follows_sks_as_taup_says_at_the_far_end_of_a_real_array(tmp_path, data):
    folder = data / "recordings" / "teleseism_sks_radial"
    call = folder / "waveforms", "--event", folder / "catalog.csv", "--stations", folder / "stations.xml"
    result = run(tmp_path, *call, "--select", "SA70,SA72,SA78,SA79")
    assert result.exit_code == 0, result.output
    delays = pd.read_csv(tmp_path / "out" / "onsets.csv").query("phase == 'SKKS'")
    assert delays.predicted_s.between(88, 93).all()
    assert delays.relative_s.tolist() == pytest.approx(delays.predicted_s.tolist(), abs=1.5)
    assert len(delays) == 4
    assert "knows no phase XYZ" in run(tmp_path, *call, "--phase", "XYZ").stderr

import csv
import io

import numpy as np
import obspy
import pytest
from click.testing import CliRunner

from larzeh.cli import cli

START = obspy.UTCDateTime(2020, 1, 1)


def written(path, record, gap_s=None):
    header = {"network": "XX", "station": "ONE", "sampling_rate": 100, "starttime": START}
    stream = obspy.Stream(
        [obspy.Trace(row, header | {"channel": f"HH{code}"}) for code, row in zip("ZNE", record, strict=True)]
    )
    (stream.cutout(START + gap_s[0], START + gap_s[1]) if gap_s else stream).write(str(path), "MSEED")
    return str(path)


def picked_s(*arguments):
    result = CliRunner().invoke(cli, ["pick", *arguments])
    assert result.exit_code == 0, result.output
    return [obspy.UTCDateTime(row["time"]) - START for row in csv.DictReader(io.StringIO(result.stdout))]


def test_parameters_come_from_the_command_line_or_a_config(tmp_path, quake):
    path, config = written(tmp_path / "a.mseed", quake()), tmp_path / "picker.yaml"
    config.write_text("model: stalta\nparameters:\n  on: 500\n")
    assert picked_s(path, "--model", "stalta") == [pytest.approx(20, abs=0.1)]
    assert picked_s(path, "--model", "stalta", "--set", "on=500") == []
    assert picked_s(path, "--config", str(config)) == []
    assert picked_s(path, "--config", str(config), "--set", "on=6") == [pytest.approx(20, abs=0.1)]


def test_a_parameter_out_of_range_is_a_wrong_call(tmp_path, quake):
    path = written(tmp_path / "a.mseed", quake())
    result = CliRunner().invoke(cli, ["pick", path, "--model", "filterpicker", "--set", "trigger=0"])
    assert result.exit_code == 2
    assert "trigger: is 0; it must be from 2.5" in result.stderr


def test_a_filled_gap_lets_the_picker_run_on_to_an_arrival_just_after_it(tmp_path, quake):
    call = written(tmp_path / "a.mseed", quake(), (16, 19)), "--model", "stalta"
    assert not np.isclose(picked_s(*call), 20, atol=0.1).any()
    assert picked_s(*call, "--fill-gaps", "5") == [pytest.approx(20, abs=0.1)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stalta", "ar", "filterpicker", "wavelet-ar", "stransform"])
def test_no_pick_lies_inside_filled_data(tmp_path, quake, name):
    path = written(tmp_path / "a.mseed", quake(), (19.5, 20.5))
    assert not [each for each in picked_s(path, "--model", name, "--fill-gaps", "2") if 19.5 <= each <= 20.5]

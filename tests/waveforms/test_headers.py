"""What a waveform file says about itself is used."""

from pathlib import Path

import numpy as np
import obspy
import pytest

import larzeh
from larzeh.times import NS
from larzeh.waveforms.reading import read_packets

SAMPLES = Path(obspy.__file__).parent / "io"


@pytest.mark.parametrize("rate_hz", [128, 30, 31.25, 250])
def test_a_sac_rate_that_is_no_whole_number_of_microseconds_does_not_drift(rate_hz, tmp_path):
    trace = obspy.Trace(np.zeros(1000, "f4"), {"station": "A", "channel": "HHZ", "sampling_rate": rate_hz})
    trace.write(str(tmp_path / "a.sac"), "SAC")
    (packet,) = read_packets(tmp_path / "a.sac")
    assert 86400 * abs(packet.rate_hz / rate_hz - 1) < 0.01


def test_sac_with_the_footer_of_version_7_is_read(tmp_path):
    trace, path = obspy.read()[0], tmp_path / "a.sac"
    trace.write(str(path), "SAC", byteorder="<")
    content = bytearray(path.read_bytes())
    content[304:308] = (7).to_bytes(4, "little")
    footer = np.array([0.01, 0, 29.99, *[-12345.0] * 19], "<f8")
    path.write_bytes(content + footer.tobytes())
    (packet,) = read_packets(path)
    assert (packet.rate_hz, packet.start_ns, len(packet.samples)) == (100, trace.stats.starttime.ns, 3000)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["SEGY", "SU"])
def test_every_trace_of_a_gather_is_a_station(form, tmp_path):
    gather = obspy.Stream([obspy.read()[0] for _ in range(4)])
    for number, trace in enumerate(gather):
        trace.data = np.roll(trace.data - trace.data.mean(), 100 * number).astype("f4")
    gather.write(str(tmp_path / "shot"), form)
    firsts = {}
    for pick in larzeh.pick(tmp_path / "shot", "stalta"):
        firsts.setdefault(pick.sensor.station, pick.time_ns / NS)
    assert list(firsts) == ["1", "2", "3", "4"]
    np.testing.assert_allclose(np.diff(list(firsts.values())), 1, atol=0.1)


def test_seisans_broadband_channels_are_a_seismometers():
    picks = larzeh.pick(SAMPLES / "seisan/tests/data/9701-30-1048-54S.MVO_21_1")
    assert any(pick.sensor.channel == "SB" for pick in picks)


def test_an_sds_file_whose_records_differ_from_its_name_is_picked_and_named(tmp_path):
    for trace in obspy.read():
        path = tmp_path / f"2009/BW/RJOB/{trace.stats.channel}.D/{trace.id}.D.2009.236"
        path.parent.mkdir(parents=True)
        trace.stats.network = "XX"
        trace.write(str(path), "MSEED")
    with pytest.warns(UserWarning, match="unlike its name"):
        assert {pick.sensor.network for pick in larzeh.pick(tmp_path)} == {"XX"}


def test_a_sac_header_that_points_down_turns_the_polarity(tmp_path):
    polarities = []
    for inclination in (0, 180):
        trace = obspy.read()[0]
        trace.stats.sac = {"cmpinc": inclination, "cmpaz": 0}
        trace.write(str(tmp_path / "a.sac"), "SAC")
        polarities.append(larzeh.pick(tmp_path / "a.sac", "filterpicker")[0].polarity)
    assert sorted(polarities) == ["down", "up"]


def test_a_gather_in_memory_is_picked_as_its_file_is():
    gather = obspy.Stream([obspy.Trace(obspy.read()[0].data, {"sampling_rate": 100}) for _ in range(3)])
    assert {pick.sensor.station for pick in larzeh.pick(gather, "stalta")} == {"1", "2", "3"}


def test_sac_angles_that_are_all_zero_do_not_make_a_horizontal_the_vertical(tmp_path):
    stream = obspy.read()
    expected = [(pick.phase, pick.time_ns) for pick in larzeh.pick(stream)]
    for trace, channel in zip(stream, ["EHZ", "EH1", "EH2"], strict=True):
        trace.stats.channel, trace.stats.sac = channel, {"cmpinc": 0, "cmpaz": 0}
        trace.write(str(tmp_path / f"{channel}.sac"), "SAC")
    assert [(pick.phase, pick.time_ns) for pick in larzeh.pick(tmp_path)] == expected


@pytest.mark.slow
def test_the_station_files_dips_orient_numbered_channels_for_detections_and_plots(tmp_path):
    stream, inventory = obspy.read(), obspy.read_inventory().select(station="RJOB")
    expected = larzeh.detect(stream)
    numbered = {"EHZ": "EH3", "EHN": "EH1", "EHE": "EH2"}
    for trace in stream:
        trace.stats.channel = numbered[trace.stats.channel]
    for channel in (channel for station in inventory[0] for channel in station):
        channel.code = numbered[channel.code]
    inventory.write(str(stations := tmp_path / "stations.xml"), "STATIONXML")
    assert larzeh.detect(stream, stations=stations) == expected
    larzeh.pick(stream, stations=stations, plot=tmp_path / "picks.png")
    assert (tmp_path / "picks.png").exists()

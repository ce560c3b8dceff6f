"""Counts that ObsPy's evaluation of a response makes of a known ground motion must give that motion back."""

from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core import inventory as xml
from obspy.core.inventory import response as stages

from larzeh.network.node.running_peaks import RunningPeaks
from larzeh.picks import Pick, Sensor
from larzeh.seismology.conversion import Conversion, calibration
from larzeh.seismology.peak_velocity import measure
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.obspy_formats import trace_packets
from larzeh.waveforms.reading import read_packets
from larzeh.waveforms.stations import Station, Stations, read_stations
from larzeh.waveforms.summary import Summary

PENDULUM = [-4.444 + 4.444j, -4.444 - 4.444j]
BROADBAND = [-0.037 + 0.037j, -0.037 - 0.037j]
SPEED_M_S = 1e-4


def paz(zeros, poles, unit="M/S", gain=1e9):
    factor = abs(np.prod([10j * np.pi - p for p in poles]) / np.prod([10j * np.pi - z for z in zeros]))
    return xml.Response.from_paz(zeros, poles, gain, 5.0, unit, "COUNTS", 5.0, normalization_factor=factor)


def listed(response, gain):
    hz = np.geomspace(0.005, 50, 150)
    values = response.get_evalresp_response_for_frequencies(hz) / gain
    rows = map(stages.ResponseListElement, hz, abs(values), np.angle(values, deg=True))
    stage = stages.ResponseListResponseStage(1, gain, 5.0, "M/S", "COUNTS", response_list_elements=list(rows))
    return xml.Response(instrument_sensitivity=response.instrument_sensitivity, response_stages=[stage])


def with_digital_high_pass(response):
    timing = dict.fromkeys(["decimation_offset", "decimation_delay", "decimation_correction"], 0)
    stage = stages.CoefficientsTypeResponseStage(
        *(2, 1.0, 5.0, "COUNTS", "COUNTS", "DIGITAL"),
        numerator=[0.97, -0.97],
        denominator=[1, -0.94],
        decimation_input_sample_rate=100,
        decimation_factor=1,
        **timing,
    )
    response.response_stages.append(stage)
    return response


LENNARTZ = [0j] * 3, [*PENDULUM, -1.083]
RESPONSES = {
    "two poles": lambda: paz([0j] * 2, PENDULUM),
    "three poles": lambda: paz(*LENNARTZ),
    "a notch": lambda: paz([0j, 0j, 130j, -130j], [*PENDULUM, -20 + 128j, -20 - 128j]),
    "geophone": lambda: paz([0j] * 2, [-20 + 20j, -20 - 20j]),
    "overdamped, with a low-pass": lambda: paz([0j] * 2, [-1.5, -26, -44 + 44j, -44 - 44j]),
    "broadband with a rise": lambda: paz([0j, 0j, -90], [*BROADBAND, -180, -900]),
    "seismometer in displacement": lambda: paz([0j] * 3, PENDULUM, "M", 3e10),
    "accelerometer in velocity": lambda: paz([0j], [-900 + 900j, -900 - 900j], gain=1e7),
    "list": lambda: listed(paz(*LENNARTZ), 1e9),
    "list that holds the gain": lambda: listed(paz([0j] * 2, [-20 + 20j, -20 - 20j]), 1.0),
    "digital high-pass": lambda: with_digital_high_pass(paz([0j] * 2, BROADBAND)),
}


def stations_with(response, folder):
    channel = xml.Channel("EHZ", "", 0, 0, 0, 0, sample_rate=100, response=response)
    inventory = xml.Inventory([xml.Network("XX", [xml.Station("A", 0, 0, 0, channels=[channel])])])
    inventory.write(folder / "stations.xml", "STATIONXML")
    return read_stations(folder / "stations.xml")


def recorded(response, hz):
    """A slowly swelling wave of one frequency, which peaks at 40 s."""
    after_s = np.arange(8000) / 100 - 40
    velocity = SPEED_M_S * np.exp(-((after_s / 6) ** 2)) * np.cos(2 * np.pi * hz * after_s)
    size = abs(response.get_evalresp_response_for_frequencies([hz])[0])
    return Packet("XX", "A", "", "EHZ", 0, 100.0, 300 + size * velocity)


def amplitude(packets, stations, time_ns=35 * NS, summary=None):
    pick = Pick(Sensor("XX", "A", "", "EH"), "S", time_ns, time_ns, "test")
    return measure([pick], {"Z": packets}, stations, summary or Summary())[0].amplitude_m_s


def wood_anderson_m(hz):
    s, corner = 2j * np.pi * hz, 2 * np.pi / 0.8
    return SPEED_M_S * abs(s / (s * s + 1.4 * corner * s + corner**2))


def node_peaks(packet, gain):
    peaks = RunningPeaks()
    peaks.configure(0, calibration(gain, "EHZ", packet.rate_hz), packet.rate_hz)
    peaks.add(0, packet.samples, 0)
    return max(each.wood_anderson for each in peaks.advance()[0])


@pytest.mark.parametrize("kind", RESPONSES)
def test_any_response_gives_the_grounds_motion_at_a_node_and_in_a_picks_amplitude(kind, tmp_path, caplog):
    response = RESPONSES[kind]()
    stations = stations_with(response, tmp_path)
    assert not caplog.text
    for hz in (0.7, 2.1, 8.3):
        packet = recorded(response, hz)
        gain = stations.instrument_of(packet).gain
        assert node_peaks(packet, gain) == pytest.approx(wood_anderson_m(hz), rel=0.08)
        if hz > 2:
            assert amplitude([packet], stations) == pytest.approx(SPEED_M_S, rel=0.08)


def test_a_stream_at_20_hz_gives_the_wood_anderson_peak_up_to_a_third_of_its_rate(tmp_path):
    response = paz([0j] * 2, BROADBAND)
    packet, gain = recorded(response, 6.3), stations_with(response, tmp_path).gain("XX.A", "", "EHZ", 0)
    slow = Packet("XX", "A", "", "EHZ", 0, 20.0, packet.samples[::5])
    assert node_peaks(slow, gain) == pytest.approx(wood_anderson_m(6.3), rel=0.04)


@pytest.mark.parametrize(("sensitivity", "stage"), [(1e6, 1e9), (2e9, 1e9), (1e9, 1.0)])
def test_a_sensitivity_that_contradicts_its_stages_is_named_and_the_possible_gain_used(
    sensitivity, stage, tmp_path, caplog
):
    response = paz(*LENNARTZ, gain=stage)
    response.instrument_sensitivity.value = sensitivity
    gain = stations_with(response, tmp_path).gain("XX.A", "", "EHZ", 0)
    assert gain.counts_per_unit == pytest.approx(1e9)
    assert f"XX.A..EHZ is {sensitivity / stage:.3g} times its stages' product" in caplog.text


def test_corrected_samples_are_never_divided_by_the_gain_again(tmp_path):
    inventory, raw = obspy.read_inventory(), obspy.read()[:1].detrend()
    inventory.write(tmp_path / "stations.xml", "STATIONXML")
    stations, onset_ns = read_stations(tmp_path / "stations.xml"), raw[0].stats.starttime.ns + 4 * NS
    right = pytest.approx(amplitude(trace_packets(raw), stations, onset_ns), rel=0.1)
    for corrected in (
        raw.copy().remove_sensitivity(inventory),
        raw.copy().remove_response(inventory, "ACC"),
        raw.copy().remove_response(inventory, "VEL"),
    ):
        assert amplitude(trace_packets(corrected), stations, onset_ns) == right

    corrected.write(tmp_path / "unknown.mseed", encoding="FLOAT64")
    summary = Summary()
    assert amplitude(read_packets(tmp_path / "unknown.mseed"), stations, onset_ns, summary) is None
    assert "not counts" in summary.warnings[0]
    (tmp_path / "unit.csv").write_text("network,station,lat,lon,gain,unit\nBW,RJOB,0,0,1,m/s\n")
    stated = read_stations(tmp_path / "unit.csv")
    assert amplitude(read_packets(tmp_path / "unknown.mseed"), stated, onset_ns) == right

    corrected[0].data *= 1e6
    corrected.write(tmp_path / "micrometres.mseed", encoding="FLOAT64")
    assert amplitude(read_packets(tmp_path / "micrometres.mseed"), stations, onset_ns) is None

    corrected[0].data *= 1e3
    corrected[0].stats.sac = {"idep": 7}
    corrected.write(str(tmp_path / "nanometres.sac"), "SAC")
    assert amplitude(read_packets(tmp_path / "nanometres.sac"), stations, onset_ns) == right


def test_k_nets_own_scale_stands_in_for_a_missing_gain():
    path = Path(obspy.__file__).parent / "io/nied/tests/data/test.knet"
    (trace,) = obspy.read(path).detrend("demean").filter("highpass", freq=0.5, corners=2).integrate()
    time = trace.stats.starttime + trace.times()[np.abs(trace.data).argmax()] - 5
    found = amplitude(read_packets(path), Stations([Station("BO.AKT013", 39.6, 140.3)]), time.ns)
    assert found == pytest.approx(np.abs(trace.data).max() * trace.stats.calib, rel=0.05)


def test_channels_that_are_measured_together_each_keep_their_own_filters():
    halved = (0.5, 0.0, 0.0, 0.0, 0.0)
    counts, peaks = SPEED_M_S * np.sin(np.arange(800) * np.pi / 10), RunningPeaks()
    counts[:500] /= 1000
    for first in range(0, 800, 50):
        for slot in range(min(first // 50 + 1, 4)):
            if first == 50 * slot:
                peaks.configure(slot, Conversion("velocity", 1.0, (halved,) * slot), 100.0)
            peaks.add(slot, counts[first : first + 50], first * NS // 100)
    found = [seconds[-1].velocity for _, seconds in sorted(peaks.advance().items())]
    assert found == pytest.approx(SPEED_M_S / 2 ** np.arange(4), rel=0.05)

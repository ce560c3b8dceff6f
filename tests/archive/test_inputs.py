"""The one way in: files, SDS trees and packets, read a window at a time."""

import numpy as np
import obspy
import pytest

from larzeh.archive.inputs import sources, waveforms
from larzeh.archive.inputs.selection import Selection, parse_patterns
from larzeh.archive.inputs.waveforms import Waveforms
from larzeh.times import NS
from larzeh.waveforms.reading import packets_from_stream
from larzeh.waveforms.summary import Summary

MIDNIGHT_NS = obspy.UTCDateTime(2021, 1, 1).ns


def joined(packets):
    channels = {}
    for packet in sorted(packets, key=lambda packet: packet.start_ns):
        channels.setdefault((packet.station, packet.channel), []).append(packet.samples)
    return {codes: np.concatenate(parts).tolist() for codes, parts in channels.items()}


@pytest.mark.slow
@pytest.mark.parametrize("held", [waveforms.MAX_HELD_SAMPLES, 20_000])
@pytest.mark.parametrize("form", ["sds", "names", "file", "packets"])
def test_windows_give_every_sample_once_and_in_order(sds, tmp_path, monkeypatch, form, held):
    monkeypatch.setattr(waveforms, "MAX_HELD_SAMPLES", held)
    whole = packets_from_stream(sds.stream)
    if form == "file":
        sds.stream.write(str(tmp_path / "all"), "MSEED")
    inputs = {"file": [tmp_path / "all"], "packets": whole}.get(form, [sds.root])
    windows = list(Waveforms(inputs, Summary(), trust_names=form == "names").windows(100))
    ticks = [
        {time_ns // (100 * NS) for p in window for time_ns in (p.start_ns, p.last_ns)} for window in windows
    ]
    assert ticks == [{MIDNIGHT_NS // (100 * NS) + step} for step in range(-2, 2)]
    assert joined(packet for window in windows for packet in window) == joined(whole)


def test_a_selection_is_counted_from_headers_and_read_exactly(sds):
    selection = Selection(parse_patterns(["BW.B..EHZ"]), MIDNIGHT_NS - 10 * NS, MIDNIGHT_NS + 10 * NS)
    found = Waveforms([sds.root], Summary(), selection)
    assert found.stations == [("BW", "B")] and found.samples == pytest.approx(2000, abs=3)
    expected = sds.stream.select(station="B", channel="EHZ")[0].data[17_520:19_520].tolist()
    assert joined(found.read(0, 2 * MIDNIGHT_NS)) == {("B", "EHZ"): expected}


def test_many_reads_decode_each_file_once(sds, monkeypatch):
    decoded, read = [], sources.read_packets
    monkeypatch.setattr(
        sources, "read_packets", lambda path, *rest: decoded.append(path) or read(path, *rest)
    )
    found = Waveforms([sds.root], Summary())
    for start_ns in range(found.start_ns, found.end_ns, 10 * NS):
        assert found.read(start_ns, start_ns + 30 * NS, [("BW", "C")])
    assert len(decoded) == len(set(decoded)) == 6


@pytest.fixture
def misnamed(quakes, tmp_path):
    for trace in quakes():
        folder = tmp_path / f"sds/2020/BW/RJOB/{trace.stats.channel}.D"
        folder.mkdir(parents=True)
        name, trace.stats.network = f"{trace.id}.D.2020.153", "XX"
        trace.write(str(folder / name), "MSEED")
    return tmp_path / "sds"


def test_an_sds_file_is_picked_under_the_codes_of_its_records(pick, misnamed):
    done = pick(misnamed)
    assert done.status == 0 and {row["network"] for row in done.rows} == {"XX"}
    assert "its records are of XX.RJOB..EHZ, unlike its name" in done.account


def test_an_sds_file_that_is_selected_by_its_name_alone_is_named(pick, misnamed):
    done = pick(misnamed, "--select", "BW.RJOB")
    assert done.status == 1 and "its records are of XX.RJOB..EHZ" in done.account

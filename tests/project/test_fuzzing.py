"""Every parser of ours, on damaged input, ends in a result or in an error that has a name."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from seedlink_client import SeedLinkError
from seedlink_client.streams import v3_to_v4_selector

from larzeh import LarzehError, read_stations
from larzeh.archive.inputs.bulletins import read_bulletins
from larzeh.archive.inputs.sds import day_path, read_window
from larzeh.cataloguing.reference import read_reference
from larzeh.network.alerts.sites import read_sites
from larzeh.network.centre import Centre
from larzeh.network.messages import decode, encode
from larzeh.seismology.velocity_model import read_layers
from larzeh.service.config import SourceConfig
from larzeh.service.seedlink.client import V4_HEADER, split_v3, split_v4
from larzeh.service.seedlink.schedule import Playlist
from larzeh.tables.numbers import parse_number
from larzeh.tables.times import parse_time
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed import mended_tail
from larzeh.waveforms.formats.miniseed_records import decode_record
from tests.support.drills import START_NS, STATIONS, earthquake, messages, play

pytestmark = pytest.mark.slow

ODD = [
    b"",
    b"\0",
    b'"',
    b",",
    b";",
    b"\n",
    b"-",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"\xff\xfe",
    "۳°′".encode(),
    b"|",
    b"N",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(ODD) | st.binary(max_size=3)),
    min_size=1,
    max_size=4,
)
ISC_COLUMNS = b"EVENTID,TYPE,AUTHOR,DATE,TIME,LAT,LON,DEPTH,DEPFIX,AUTHOR,TYPE,MAG\n"


def read_picks(path):
    return read_bulletins([path])


TABLES = [
    (read_stations, b"network,station,lat,lon,elevation (km),gain,unit\nXX,A,35.7N,52 10.5,1.2,6e8,m/s\n"),
    (read_stations, b"station lat lon elev\n(deg) (deg) (km)\nXX_A 35.7 52.1 1.2\n"),
    (read_stations, b"XXA 35.7 52.1 1200\nGTSRCE B LATLON 35.1 52.2 0 1.2\n"),
    (read_sites, b"name;lat;lon\nTown;35,7;52,1\n"),
    (read_layers, b"depth,vp,vp/vs\n0,5.5,1.73\n30,8,1.8\n"),
    (read_layers, b"depth,vp\n,km/s\n0,3\n500,4\n500,5\n2000,6\n"),
    (read_reference, b"time,lat,lon,mag\n2026-01-01 00:00:01.5,35,52,3\n"),
    (read_reference, b"yr,mo,dy,hr,mi,sc,lat,lon\n2026,1,2,3,4,5.5,35,52\n2026,Jan,2,3,4,59,35,52\n"),
    (read_reference, ISC_COLUMNS + b"7,ke,ISC,2026-01-01,00:00:01.5,35.1,52.1,8,,A,ML,3,B,mb,4\nSTOP\n"),
    (read_reference, b"# 2026 1 1 0 0 1.5 35 52 8 3 0 0 0 7\nA 3.25 1 P\n"),
    (read_picks, b"station,phase,time,polarity\nXX.A,P,2026-01-01T00:00:01Z,U\n"),
    (read_picks, b"sta,date,p,s,p_weight\nA,2026-01-01,00:00:01,00:00:03,2\nB,2026-01-01,00:00:02,-1,0\n"),
    (read_picks, b"QUALITY Pmax -1\nA ? Z ? P U 20260101 0020 7.7 GAU 5e-02 -1 -1 -1 1\n"),
]
RECORD = Playlist([Packet("XX", "A", "", "HHZ", START_NS, 100.0, np.arange(100, dtype=np.int32) ** 2)])[
    0
].record


def damaged(data, edits):
    for place, length, text in edits:
        at = int(place * len(data))
        data = data[:at] + text + data[at + length :]
    return data


@pytest.mark.parametrize("reader", dict(TABLES))
@settings(max_examples=200)
@given(edits=EDITS, data=st.data())
def test_tables(tmp_path_factory, reader, edits, data):
    clean = data.draw(st.sampled_from([table for own, table in TABLES if own is reader]))
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(damaged(clean, edits))
    try:
        reader(path)
    except LarzehError as error:
        assert "fuzzed.csv" in str(error)


@settings(max_examples=500)
@given(
    st.sampled_from([b"2019-12-24T19:03:53.25+03:30", b"2019122419", b"24/12/2019 7:03 pm", b"1,234.5e-3"]),
    EDITS,
)
def test_times_and_numbers(start, edits):
    text = damaged(start, edits).decode(errors="replace")
    with suppress(LarzehError):
        assert isinstance(parse_time(text), int)
    with suppress(LarzehError):
        assert np.isfinite(parse_number(text, "."))


@settings(max_examples=500)
@given(st.booleans(), EDITS)
def test_seedlink_frames(is_v4, edits):
    frame = (V4_HEADER.pack(b"SE", b"2D", len(RECORD), 7, 4) + b"XX_A" if is_v4 else b"SL000007") + RECORD
    # The edits are drawn towards the headers, where the parsers decide.
    data = damaged(frame[:90], edits) + frame[90:] + frame
    with suppress(SeedLinkError):
        for _, record in (split_v4 if is_v4 else split_v3)(data)[0]:
            with suppress(LarzehError):
                packet = decode_record(record)
                assert packet is None or len(packet.samples) < 10_000


@settings(max_examples=200)
@given(edits=EDITS, is_cut=st.booleans())
def test_an_archives_files(tmp_path_factory, edits, is_cut):
    folder = tmp_path_factory.getbasetemp() / "sds"
    path = day_path(folder, ("XX", "A", "", "HHZ"), START_NS)
    path.parent.mkdir(parents=True, exist_ok=True)
    broken = damaged(RECORD[:90], edits) + RECORD[90:]
    path.write_bytes(RECORD + broken if is_cut else broken + RECORD)
    read_window([folder], "XX.A", START_NS, START_NS + 10**9)
    assert all(first <= last for first, last in mended_tail(path))
    assert not is_cut or path.read_bytes().startswith(RECORD)


@settings(max_examples=300)
@given(st.text("!*?._-0HZD", max_size=9))
def test_selectors(typed):
    with suppress(ValueError):
        (spelled,) = SourceConfig(seedlink="localhost", channels=[typed]).channels
        assert spelled.count("_") == 3 or v3_to_v4_selector(spelled.removeprefix("!"))


def examples():
    sent = messages([earthquake()], 20)
    return list(
        {type(each): encode(each) for each in [m for _, m in sent] + play(Centre(STATIONS), sent)}.values()
    )


VALUES = st.sampled_from([None, -1, 1e308, 2**70, "", "\ud800", [], {}, [[]], True, "P"])


@settings(max_examples=500)
@given(st.sampled_from(examples()), EDITS, st.integers(0, 30), VALUES)
def test_messages(message, edits, place, value):
    fields = json.loads(message)
    retyped = json.dumps(fields | {list(fields)[place % len(fields)]: value}).encode()
    for data in (damaged(message, edits), retyped):
        try:
            decoded = decode(data)
        except LarzehError:
            continue
        assert decode(encode(decoded)) == decoded

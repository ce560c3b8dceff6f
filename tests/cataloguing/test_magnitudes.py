"""Magnitudes of made-up wavelets, whose Wood-Anderson peaks are known, through `make_catalogue`."""

import math
import warnings

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.io.quakeml.core import _validate

import larzeh
from larzeh.cataloguing.amplitudes import CLIPPED, CUT_SHORT, HIDDEN, Window, _measure
from larzeh.network.simulator import scatter_stations
from larzeh.picks import Sensor
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.ground_motion import ArchivedChannel
from larzeh.tables.writing import write_csv
from larzeh.waveforms.reading import packets_from_stream

START = obspy.UTCDateTime(2026, 1, 1)
STATIONS = list(scatter_stations(6, 35, 52, 40))
AWAY_KM = {s.code: math.hypot(distance_km(35, 52, s.latitude, s.longitude), 8) for s in STATIONS}
GAIN, HZ = 1e9, 4.1


def velocity_m_s(magnitude, away_km, hz=HZ):
    """The size of a sine that has this ML, by Hutton and Boore."""
    drawn_mm = 10 ** (magnitude - 3 - 1.11 * math.log10(away_km / 100) - 0.00189 * (away_km - 100))
    s, corner = 2j * math.pi * hz, 2 * math.pi / 0.8
    return drawn_mm / 1000 / 2080 / abs(s / (s * s + 1.4 * corner * s + corner**2))


def recorded(sources, louder=None, hz=HZ, seconds=60):
    """Sources are (origin in seconds, ML). North is twice as large as their mean, and east half."""
    rng, times_s, stream = np.random.default_rng(0), np.arange(100 * seconds) / 100, obspy.Stream()
    for code, away_km in AWAY_KM.items():
        wave = np.zeros(len(times_s))
        for origin_s, magnitude in sources:
            for speed, share in ((6, 0.2), (3.5, 1)):
                after_s = times_s - origin_s - away_km / speed - 0.6
                shape = np.exp(-((after_s / 0.45) ** 4)) * np.sin(2 * np.pi * hz * after_s)
                wave += share * shape * velocity_m_s(magnitude + (louder or {}).get(code, 0), away_km, hz)
        for component, share in zip("ZNE", (1 / 1.4, 2, 0.5), strict=True):
            counts = (GAIN * share * wave + rng.normal(500, 3, len(wave))).round().astype("i4")
            codes = {"network": "XX", "station": code[3:], "channel": f"HH{component}"}
            stream += obspy.Trace(counts, codes | {"sampling_rate": 100, "starttime": START})
    return stream


@pytest.fixture
def catalogue(tmp_path):
    rows = [(s.code, s.latitude, s.longitude, GAIN, "m/s") for s in STATIONS]
    write_csv(tmp_path / "stations.csv", ["station", "latitude", "longitude", "gain", "unit"], rows)
    write_csv(tmp_path / "model.csv", ["depth_km", "vp_km_s", "vs_km_s"], [(0, 6, 3.5)])

    def catalogue(data, sources, column="note", scale=1.0, more_stations=(), output="out"):
        picks = [
            (code, phase, START + origin_s + km / speed, scale * share * velocity_m_s(magnitude, km))
            for origin_s, magnitude in sources
            for code, km in AWAY_KM.items()
            for phase, speed, share in (("P", 6, 0.2), ("S", 3.5, 1.15))
        ]
        write_csv(tmp_path / "picks.csv", ["station", "phase", "time", column], picks)
        given = {"picks": tmp_path / "picks.csv", "velocity_model": tmp_path / "model.csv"}
        with warnings.catch_warnings(action="ignore"):
            stations = [tmp_path / "stations.csv", *more_stations]
            return larzeh.make_catalogue(data, stations, tmp_path / output, **given).fillna("")

    return catalogue


def test_the_wood_anderson_peak_is_obspys(tmp_path):
    stream, inventory = obspy.read().select(component="N"), obspy.read_inventory()
    inventory.write(tmp_path / "stations.xml", "STATIONXML")
    channel = ArchivedChannel(packets_from_stream(stream), larzeh.read_stations(tmp_path / "stations.xml"))
    window = Window("", stream[0].stats.starttime.ns, "BW.RJOB", 12, 4.7, 6.1)
    (found,) = _measure(window, {Sensor("BW", "RJOB", "", "EH"): {"N": channel}}).amplitudes
    radians = 2 * math.pi / 0.8
    poles = [radians * complex(-0.7, side * math.sqrt(1 - 0.7**2)) for side in (1, -1)]
    stream.remove_response(inventory, "VEL", pre_filt=(0.05, 0.1, 40, 48))
    stream.simulate(paz_simulate={"poles": poles, "zeros": [0j], "gain": 1, "sensitivity": 1})
    assert found.metres == pytest.approx(np.abs(stream[0].data[400:2000]).max(), rel=0.05)
    assert found.bound is None


def with_slow_copy(stream):
    copy = stream.copy().decimate(5)
    for trace in copy:
        trace.stats.channel = "B" + trace.stats.channel[1:]
    return copy + stream


def clipped(stream):
    for trace in stream:
        trace.data = trace.data.clip(-(limit := trace.data.max() // 3), limit)
    return stream


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda stream: stream,
        lambda stream: stream.slice(START + 20),
        lambda stream: stream.slice(START + 23),
        lambda stream: stream.select(component="Z"),
        lambda stream: stream.select(station="S002"),
        lambda stream: stream.slice(None, START + 17) + stream.slice(START + 19),
        with_slow_copy,
    ],
    ids=["whole", "from the origin", "from after P", "verticals", "one station", "a gap", "a 20 Hz copy"],
)
def test_ml_is_the_mean_of_the_horizontals_however_the_records_were_kept(catalogue, change):
    hz = 9.1 if change is with_slow_copy else HZ
    (event,) = catalogue(change(recorded([(20, 2.5)], hz=hz)), [(20, 2.5)]).itertuples()
    assert event.magnitude == pytest.approx(2.5, abs=0.04)
    assert (event.magnitude_type, event.magnitude_bound, event.magnitude_note) == ("ML", "", "")


@pytest.mark.parametrize(
    ("data", "bound", "note"),
    [
        (lambda: clipped(recorded([(20, 2.5)])), "lower", CLIPPED),
        (lambda: recorded([(20, 2.5)]).slice(None, START + 22.9), "lower", CUT_SHORT),
        (lambda: recorded([(20, -3)]), "upper", HIDDEN),
    ],
)
def test_a_bound_is_marked_with_its_cause_in_the_table_and_in_quakeml(catalogue, tmp_path, data, bound, note):
    (event,) = catalogue(data(), [(20, 2.5)]).itertuples()
    assert (event.magnitude_bound, event.magnitude_note) == (bound, note)
    assert -3 < event.magnitude < 2.4
    (written,) = obspy.read_events(tmp_path / "out/events.xml")
    assert written.preferred_magnitude().comments[0].text == f"{bound} bound: {note}"
    assert _validate(str(tmp_path / "out/events.xml"))


@pytest.mark.parametrize(
    "sources", [[(20, 3.0), (22.5, 2.9)], [(20, 2.0), (32, 3.5)], [(20, 3.3), (23, 3.0)]]
)
def test_earthquakes_that_overlap_each_get_their_own_magnitude(catalogue, sources):
    events = catalogue(recorded(sources), sources)
    assert list(events.magnitude) == pytest.approx([size for _, size in sources], abs=0.1)


def test_a_small_earthquake_under_a_large_ones_p_waves_gets_no_sure_magnitude_of_theirs(catalogue):
    sources = [(20, 1.0), (22, 4.0)]
    small, large = catalogue(recorded(sources), sources).itertuples()
    assert large.magnitude == pytest.approx(4, abs=0.05) and not large.magnitude_bound
    assert small.magnitude_bound and 0 < small.magnitude < 2


def test_each_event_without_a_magnitude_says_why(catalogue, tmp_path):
    stream = recorded([(20, 2.5)])
    for trace in stream:
        trace.data = trace.data / GAIN
    notes = catalogue(stream, [(20, 2.5), (200, 2.5)]).magnitude_note
    assert "not counts" in notes[0] and "do not cover" in notes[1]
    assert "not counts" in obspy.read_events(tmp_path / "out/events.xml")[0].comments[0].text


def test_a_loud_station_gets_a_term_which_a_later_run_takes_from_the_table(catalogue, tmp_path):
    sources, louder = [(20 * n, 2 + n / 10) for n in range(1, 10)], {"XX.S001": 0.5}
    events = catalogue(recorded(sources, louder, seconds=200), sources)
    terms = pd.read_csv(tmp_path / "out/magnitude_terms.csv")
    assert list(terms.magnitude_term) == pytest.approx([0, -0.5, 0, 0, 0, 0], abs=0.06)
    assert events.magnitude_scatter.max() < 0.05
    alone = recorded([(20, 2.5)], louder).select(station="S001")
    again = catalogue(
        alone, [(20, 2.5)], more_stations=[tmp_path / "out/magnitude_terms.csv"], output="again"
    )
    assert again.magnitude[0] == pytest.approx(2.5, abs=0.1)


def test_a_pick_tables_amplitudes_give_an_estimate(catalogue):
    (event,) = catalogue([], [(20, 2.5)], "amplitude_m_s").itertuples()
    assert event.magnitude == pytest.approx(2.5, abs=0.3) and "estimated" in event.magnitude_note


@pytest.mark.slow
def test_the_ridgecrest_main_shock_gets_mj_and_keeps_its_saturated_ml(data, tmp_path):
    folder = data / "recordings/ridgecrest_2019_m7.1"
    events = larzeh.make_catalogue(
        folder / "waveforms", folder / "stations.xml", tmp_path, end="2019-07-06T03:21:00"
    )
    main = events.loc[events.magnitude.idxmax()]
    assert (main.magnitude, main.magnitude_type) == (pytest.approx(7.1, abs=0.3), "Mj")
    assert main.local_magnitude < 6.7
    written = next(e for e in obspy.read_events(tmp_path / "events.xml") if main.id in str(e.resource_id))
    assert [(each.magnitude_type, each.mag) for each in written.magnitudes] == [
        ("Mj", main.magnitude),
        ("ML", main.local_magnitude),
    ]
    assert written.preferred_magnitude().magnitude_type == "Mj"

import csv
import shutil
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner
from obspy.io.quakeml.core import _validate

import larzeh
from larzeh.cataloguing import stages
from larzeh.cataloguing.coverage import Times
from larzeh.cataloguing.reference import ListedEvent, compare, compare_within, read_reference
from larzeh.cli import cli
from larzeh.network.simulator import Earthquake, scatter_stations, truth, write_swarm
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.tables.writing import write_csv
from larzeh.times import NS, iso

START_NS = 1_767_225_600 * NS


def run(*words):
    return CliRunner().invoke(cli, ["catalogue", *map(str, words)], catch_exceptions=False)


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def swarm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swarm")
    scenario, given = (
        write_swarm(folder, count=8),
        [folder / "waveforms", "--stations", folder / "stations.xml"],
    )
    result = run(*given, "--reference", folder / "catalog.csv", "--output", folder / "out")
    assert result.exit_code == 0, result.stderr
    return SimpleNamespace(
        folder=folder, out=folder / "out", given=given, account=result.stderr, **scenario._asdict()
    )


@pytest.mark.slow
def test_every_simulated_earthquake_is_found_once_with_its_place_and_size(swarm):
    events = pd.read_csv(swarm.out / "events.csv", parse_dates=["time"])
    assert list(events.columns[:7]) == [
        "id",
        "time",
        "latitude",
        "longitude",
        "depth_km",
        "magnitude",
        "stations",
    ]
    for event, source in zip(events.itertuples(), swarm.earthquakes, strict=True):
        assert abs(event.time.value - source.time_ns) < 0.3 * NS
        assert distance_km(event.latitude, event.longitude, source.latitude, source.longitude) < 1
        assert event.depth_km == pytest.approx(source.depth_km, abs=2)
        assert event.magnitude == pytest.approx(source.magnitude, abs=0.1)
    assert "8 found, 0 missed, 0 new" in swarm.account
    assert {path.name for path in swarm.out.glob(".*")} == {".larzeh-files.json", ".larzeh-hours.json"}


@pytest.mark.slow
def test_obspy_reads_the_quakeml_and_the_hypodd_file_as_the_tables_have_them(swarm):
    events, picks = rows(swarm.out / "events.csv"), rows(swarm.out / "picks.csv")
    assert _validate(str(swarm.out / "events.xml"))
    for catalogue in (obspy.read_events(swarm.out / name) for name in ("events.xml", "phases.pha")):
        for event, row in zip(catalogue, events, strict=True):
            assert event.origins[0].latitude == pytest.approx(float(row["latitude"]), abs=1e-4)
            assert event.magnitudes[0].mag == pytest.approx(float(row["magnitude"]))
            own = sorted(obspy.UTCDateTime(pick["time"]) for pick in picks if pick["event_id"] == row["id"])
            assert np.abs(np.array(own) - sorted(pick.time for pick in event.picks)).max() < 0.002
    assert all(event.amplitudes for event in obspy.read_events(swarm.out / "events.xml"))
    report = (swarm.out / "report.html").read_text()
    assert report.count("<svg") == 5 and "http" not in report.replace("http-equiv", "")


@pytest.mark.slow
def test_only_what_happened_within_the_data_can_be_missed(swarm, tmp_path):
    table, first_ns = pd.read_csv(swarm.folder / "catalog.csv"), swarm.earthquakes[0].time_ns
    quiet = pd.DataFrame([table.iloc[0]]).assign(time=iso(first_ns - 10 * NS))
    pd.concat([table, quiet]).to_csv(tmp_path / "listed.csv", index=False)
    given = *swarm.given, "--reference", tmp_path / "listed.csv", "--end", iso(first_ns - 2 * NS)
    account = run(*given, "--output", tmp_path / "out").stderr
    assert "0 earthquakes at 10 stations" in account and "0 found, 1 missed, 0 new" in account
    assert "8 of the reference's 9 events lie outside" in account


@pytest.mark.slow
def test_a_reference_in_local_time_is_named_as_that(swarm):
    own = read_reference(swarm.out / "events.csv")
    times = Times([(swarm.start_ns, own[-1].time_ns + NS)])
    assert compare_within(own, own, times)[1] == []
    in_tehran = [each._replace(time_ns=each.time_ns + 12_600 * NS) for each in own]
    assert "UTC+3.5" in compare_within(own, in_tehran, times)[1][-1]


def test_a_listed_earthquake_is_not_matched_to_a_far_one_that_is_a_little_nearer_in_time():
    listed = ListedEvent("listed", START_NS, 35.7, -117.5, 10, 6.4)
    true, far = listed._replace(time_ns=START_NS - NS // 2), listed._replace(latitude=35.9)
    assert compare([true, far], [listed]).found == [(true, listed)]


@pytest.mark.slow
def test_spans_and_workers_do_not_change_the_catalogue(swarm, tmp_path):
    assert run(*swarm.given, "--span", 60, "--workers", 2, "--output", tmp_path).exit_code == 0
    for name in ("events.csv", "picks.csv", "phases.pha"):
        assert (tmp_path / name).read_text() == (swarm.out / name).read_text()


@pytest.mark.slow
def test_a_stopped_run_resumes_without_picking_again(swarm, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stages.Stages, "measure", lambda self: (_ for _ in ()).throw(KeyboardInterrupt))
        assert run(*swarm.given, "--output", tmp_path).exit_code != 0
    assert not (tmp_path / "events.csv").exists()
    assert "resumed: 12 of" in run(*swarm.given, "--output", tmp_path).stderr
    assert (tmp_path / "events.csv").read_text() == (swarm.out / "events.csv").read_text()


def test_a_missing_station_is_named_and_missing_gains_are_said_once(swarm, tmp_path):
    listed = [(each.code, each.latitude, each.longitude) for each in swarm.stations][1:]
    write_csv(tmp_path / "stations.csv", ["station", "latitude", "longitude"], listed)
    result = run(swarm.given[0], "--stations", tmp_path / "stations.csv", "--output", tmp_path / "out")
    assert result.exit_code == 1 and "XX.S000: is not in the station file" in result.stderr
    assert result.stderr.count("8 of the earthquakes have no magnitude: the station file gives no gain") == 1
    assert [event["magnitude"] for event in rows(tmp_path / "out/events.csv")] == [""] * 8


def test_too_few_stations_are_refused_before_any_work(swarm, tmp_path):
    result = run(*swarm.given, "--select", "S000", "--select", "S001", "--output", tmp_path)
    assert result.exit_code == 2 and "share 2 stations" in result.stderr


def test_results_never_replace_an_input_or_an_earlier_catalogue_with_nothing(swarm, tmp_path):
    out = shutil.copytree(swarm.out, tmp_path / "out")
    assert run("--picks", out / "picks.csv", *swarm.given[1:], "--output", out).exit_code == 2
    assert run(tmp_path / "absent", *swarm.given[1:], "--output", out).exit_code == 1
    assert (out / "events.csv").read_text() == (swarm.out / "events.csv").read_text()


def test_the_python_function_takes_picks_and_another_attenuation(swarm, tmp_path):
    given = swarm.given[0], swarm.given[2], tmp_path
    events = larzeh.make_catalogue(*given, picks=swarm.out / "picks.csv", attenuation={"base": 3.5})
    assert list(events.magnitude) == pytest.approx(
        [each.magnitude + 0.5 for each in swarm.earthquakes], abs=0.1
    )
    with pytest.raises(larzeh.LarzehError, match="min_scor"):
        larzeh.make_catalogue(*given, association={"min_scor": 3})


def simulated_picks(folder, layers, shifts_s=None, middle=(35.0, 52.0)):
    """Forty earthquakes as a table of picks, with as many stray ones."""
    rng, stations = np.random.default_rng(1), list(scatter_stations(12, *middle, 70))
    sources = [
        Earthquake(START_NS + 40 * n * NS, *(middle + rng.uniform(-0.1, 0.1, 2)), rng.uniform(4, 12), 2)
        for n in range(40)
    ]
    picks, travel = [], TravelTimes(layers)
    for station in stations:
        shift_ns = round((shifts_s or {}).get(station.code, 0) * NS)
        for source in sources:
            times_ns = *truth(source, station, travel)[:2], START_NS + int(rng.uniform(0, 1600) * NS)
            for phase, time_ns in zip("PSP", times_ns, strict=True):
                picks.append((station.code, phase, iso(time_ns + shift_ns + round(rng.normal(0, 0.04) * NS))))
    write_csv(folder / "given.csv", ["station", "phase", "time"], picks)
    write_csv(
        folder / "stations.csv",
        ["station", "latitude", "longitude"],
        [(s.code, s.latitude, s.longitude) for s in stations],
    )
    write_csv(folder / "model.csv", ["depth_km", "vp_km_s", "vs_km_s"], [each[:3] for each in layers])
    given = {"picks": folder / "given.csv", "velocity_model": folder / "model.csv"}
    with (
        pytest.warns(UserWarning, match="no waveforms")
        if not shifts_s or len(shifts_s) < 5
        else nullcontext()
    ):
        return sources, larzeh.make_catalogue([], folder / "stations.csv", folder / "out", **given)


SLOW = Layer(0, 4.0, 2.2), Layer(6, 5.2, 3.0), Layer(25, 7.8, 4.4)


@pytest.mark.slow
@pytest.mark.parametrize("middle", [(35.0, 52.0), (-17.0, 180.0)])
def test_the_users_model_and_a_late_stations_correction_place_events_within_their_errors(tmp_path, middle):
    sources, events = simulated_picks(tmp_path, SLOW, {"XX.S003": 0.4}, middle)
    assert len(events) == len(sources)
    errors_km = distance_km(events.latitude, events.longitude, *np.array(sources)[:, 1:3].T)
    assert np.median(errors_km) < 0.6 and (errors_km <= events.major_error_km).mean() > 0.6
    late = {
        row["phase"]: row for row in rows(tmp_path / "out/corrections.csv") if row["station"] == "XX.S003"
    }
    assert float(late["P"]["correction_s"]) == pytest.approx(0.4, abs=0.15)


@pytest.mark.slow
def test_picks_shifted_at_random_make_no_earthquakes(tmp_path):
    shifts_s = {
        f"XX.S{n:03}": shift for n, shift in enumerate(np.random.default_rng(0).uniform(-300, 300, 12))
    }
    assert len(simulated_picks(tmp_path, SLOW, shifts_s)[1]) == 0

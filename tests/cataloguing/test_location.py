"""Origins from picks whose times are not Larzeh's own."""

import numpy as np
import obspy
import pandas as pd
import pytest

import larzeh
from benchmarks.catalogue.settings import KM_PER_DEGREE, SETTINGS, START, trial

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

SPEEDS = {"P": (6, 8), "S": (3.5, 4.6)}
SOURCES = [(5, 3, 10), (-10, 12, 10), (8, -9, 10)]


def ring(*radii_km):
    return [(km * np.cos(2.4 * n), km * np.sin(2.4 * n)) for n, km in enumerate(radii_km)]


def catalogue(folder, places_km, picks, **columns):
    """`picks` are (station's number, phase, seconds), through a 35 km crust."""
    east, north = np.transpose(places_km) / KM_PER_DEGREE
    pd.DataFrame({"latitude": north, "longitude": east}).to_csv(folder / "s.csv", index_label="station")
    table = pd.DataFrame(picks, columns=["station", "phase", "time"])
    table.assign(time=START + pd.to_timedelta(table.time, "s"), **columns).to_csv(
        folder / "p.csv", index=False
    )
    (folder / "v.csv").write_text("depth,vp,vs\n0,6,3.5\n35,8,4.6\n")
    given = {"picks": folder / "p.csv", "velocity_model": folder / "v.csv"}
    return larzeh.make_catalogue([], folder / "s.csv", folder / "out", **given)


def crustal_picks(places_km, sources=SOURCES):
    rng = np.random.default_rng(0)
    for number, (*epicentre, depth_km) in enumerate(sources):
        for station, away_km in enumerate(np.linalg.norm(np.subtract(places_km, epicentre), axis=1)):
            for phase, (crust, mantle) in SPEEDS.items():
                direct_s = np.hypot(away_km, depth_km) / crust
                head_s = away_km / mantle + (70 - depth_km) * (crust**-2 - mantle**-2) ** 0.5
                for branch, time_s in (("g", direct_s), ("n", head_s))[: 1 + (head_s < direct_s)]:
                    yield station, phase + branch, 500 * number + time_s + rng.normal(0, 0.03)


@pytest.mark.parametrize(("name", "within_km"), [("mine", 0.02), ("volcano", 0.3), ("subduction zone", 8)])
def test_a_crust_that_is_off_leaves_events_right_and_their_errors_honest(name, within_km):
    events = trial(SETTINGS[name], np.random.default_rng(2), 20)
    assert sorted(events.source) == list(range(20))
    assert events.off_km.median() < within_km and events.depth_off_km.median() < within_km
    assert 0.4 <= (events.in_ellipse.mean() + events.in_depth.mean()) / 2 <= 0.9


@pytest.mark.parametrize("are_named", [True, False])
def test_pg_after_pn_belongs_to_the_same_earthquake(tmp_path, are_named):
    places_km = ring(20, 40, 60, 80, 100, *range(220, 330, 15))
    picks = [(at, name if are_named else name[0], time_s) for at, name, time_s in crustal_picks(places_km)]
    events = catalogue(tmp_path, places_km, picks)
    assert list(events.depth_km) == pytest.approx([10] * 3, abs=2)
    assert (events.p_picks + events.s_picks).sum() == len(picks)
    origin = obspy.read_events(tmp_path / "out/events.xml")[0].origins[0]
    assert {"Pg", "Sg"} <= {each.phase for each in origin.arrivals} and origin.depth_type == "from location"


def test_twins_with_tiny_probabilities_give_each_earthquake_once(tmp_path):
    places_km = ring(*range(4, 34, 3))
    picks = [
        (at, name[0], time_s + off_s) for at, name, time_s in crustal_picks(places_km) for off_s in (0, 0.05)
    ]
    events = catalogue(tmp_path, places_km, picks, probability=0.01)
    assert list(events.p_picks) == [10] * 3 and events.depth_constrained.all()


def test_a_depth_that_far_stations_leave_open_is_marked(tmp_path):
    places_km = ring(*range(70, 94, 3))
    picks = [(at, name[0], time_s) for at, name, time_s in crustal_picks(places_km, [(0, 0, 5)])]
    (event,) = catalogue(tmp_path, places_km, picks, uncertainty_s=0.2).itertuples()
    assert not event.depth_constrained and abs(event.depth_km - 5) < 2 * event.depth_error_km
    assert obspy.read_events(tmp_path / "out/events.xml")[0].origins[0].depth_type == "other"


@pytest.mark.parametrize(("phase", "km_s"), [("P", 18), ("S", 9)])
def test_a_plane_wave_is_no_deep_earthquake(tmp_path, phase, km_s):
    places_km, rng = ring(*range(10, 150, 10)), np.random.default_rng(0)
    picks = [(at, phase, 60 + east / km_s + rng.normal(0, 0.3)) for at, (east, _) in enumerate(places_km)]
    assert catalogue(tmp_path, places_km, picks).empty

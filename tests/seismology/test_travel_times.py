import pickle

import numpy as np
import pytest

from benchmarks.catalogue.settings import Gradient, Iasp91
from larzeh.picks import Pick, Sensor
from larzeh.seismology.duplicates import one_per_station
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.seismology.velocity_model import read_layers


def travel_of(earth, folder):
    (folder / "model.csv").write_text(earth.table(1))
    return TravelTimes(read_layers(folder / "model.csv"))


@pytest.mark.slow
def test_times_are_taups_to_1000_km_away_and_700_km_down(tmp_path):
    travel, away_km = travel_of(Iasp91(), tmp_path), np.array([3, 60, 135, 170, 420, 777, 1000.0])
    for depth_km in (1.5, 19, 36, 150, 405, 560, 700):
        found = [travel.seconds(phase, away_km, depth_km) for phase in "PS"]
        assert found == pytest.approx(Iasp91().times_s(away_km, depth_km, 0), abs=0.05)


@pytest.mark.parametrize(
    ("earth", "within_s"), [(Gradient(-3, 5.8, 1e-6), 0.001), (Gradient(-3, 3.2, 0.25), 0.005)]
)
def test_rays_go_to_sensors_above_and_below_the_source(tmp_path, earth, within_s):
    travel, rng = travel_of(earth, tmp_path), np.random.default_rng(0)
    for depth_km in rng.uniform(-2, 2, 10):
        away_km, sensors_km = rng.uniform(0, 3, 20), rng.uniform(-2, 2, 20)
        found = [travel.seconds(phase, away_km, depth_km, -1000 * sensors_km) for phase in "PS"]
        assert found == pytest.approx(earth.times_s(away_km, depth_km, sensors_km), abs=within_s)


def test_a_named_branch_has_its_own_time_where_it_is_not_the_first():
    travel = pickle.loads(pickle.dumps(TravelTimes([Layer(0, 6, 3.5), Layer(30, 8, 4.6)], ("", "g", "n"))))
    away_km = np.array([[90.0], [300.0]])
    first, _, pg, _, pn, _ = travel.times(away_km, np.array([10.0]), travel.sensors([[0], [0]]), 6)[0].T[0]
    assert pg == pytest.approx(np.hypot([90, 300], 10) / 6, rel=0.002)
    assert pn == pytest.approx(np.array([90, 300]) / 8 + 50 * (6**-2 - 8**-2) ** 0.5, rel=0.005)
    assert first == pytest.approx([pg[0], pn[1]])


@pytest.mark.parametrize(
    ("later_s", "other", "kept"),
    [
        (0.02, {}, 1),
        (0.8, {}, 2),
        (0.8, {"model": "another"}, 1),
        (0.1, {"uncertainty_s": 0.002}, 1),
        (0.3, {"branch": "g"}, 2),
    ],
)
def test_two_picks_are_one_arrival_unless_they_can_be_told_apart(later_s, other, kept):
    sensor, later_ns = Sensor("XX", "A", "", "HH"), round(later_s * 1e9)
    picks = Pick(sensor, "P", 0, 0, "", branch="n"), Pick(sensor, "P", later_ns, 0, **{"model": ""} | other)
    assert len(list(one_per_station(picks))) == kept

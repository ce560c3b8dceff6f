import cmath

import pytest

from larzeh.errors import InputError
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.seismology.velocity_model import read_layers


def straight_km(away_km, depth_km, other_km):
    return abs(cmath.rect(6371 - depth_km, away_km / 6371) - (6371 - other_km))


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "crust.csv").write_text(text)
        return read_layers(tmp_path / "crust.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "depth,vp,vs\n2,6,3\n",
        "Depth (m),Vp (m/s),Vs (m/s)\n2000,6000,3000\n",
        "depth (km)  vp (km/s)  vs (m/s)\n2  6  3000\n",
        "top_km,vp_km_s,Vp/Vs\n2,6,2\n",
        "depth,P velocity [km/s],S velocity [km/s]\n2,6,3\n",
        "depth,vp,Poisson's ratio\n2,6,0.333333333\n",
    ],
)
def test_speeds_are_read_in_the_units_and_ratios_that_the_header_names(read, text):
    assert read(text) == (pytest.approx((2, 6, 3, 0, 0)),)


def test_an_s_column_that_is_not_understood_is_named(read, caplog):
    assert read("depth,vp,shear\n0,5.19,2\n")[0].vs_km_s == pytest.approx(3)
    assert "'shear'; with no vs_km_s column, vs is vp / 1.73" in caplog.text


@pytest.mark.parametrize("water_vs", [0, 0.001, 0.1])
def test_rays_to_the_sea_floor_never_cross_the_water(water_vs):
    travel = TravelTimes([Layer(0, 1.5, water_vs), Layer(4, 6, 3.5)])
    assert travel.floor_km == 4
    for phase, speed in (("P", 6), ("S", 3.5)):
        for away_km in (0.0, 12.0, 80.0):
            seconds = travel.seconds(phase, away_km, 20, elevation_m=-4000)
            assert seconds == pytest.approx(straight_km(away_km, 20, 4) / speed, abs=0.005)


def test_a_station_under_slow_ground_gains_only_the_time_of_the_layers_above_it():
    travel = TravelTimes([Layer(0, 2, 1), Layer(0.5, 6, 3.5)])
    wanted_s = straight_km(15, 20, 3) / 6
    assert travel.seconds("P", 15.0, 20, elevation_m=-3000) == pytest.approx(wanted_s, abs=0.005)


@pytest.mark.parametrize(
    ("rows", "cause"), [("0,1.5,0\n", "all water"), ("0,5,3\n2,1.5,0\n4,6,3\n", "only water, on top")]
)
def test_water_anywhere_but_over_rock_is_refused(read, rows, cause):
    with pytest.raises(InputError, match=f"crust.csv.*{cause}"):
        read("depth,vp,vs\n" + rows)


@pytest.mark.parametrize("depths", [(0, 500, 2000), (-1500, 100, 4000), (0, 15000, 35000)])
def test_depths_that_can_only_be_metres_are_taken_so(read, depths, caplog):
    rows = "".join(f"{depth},{vp}\n" for depth, vp in zip(depths, (3.5, 5, 6.1), strict=True))
    assert [layer.depth_km for layer in read(f"depth,vp\n{rows}")] == [depth / 1000 for depth in depths]
    assert "metres" in caplog.text


@pytest.mark.parametrize("rows", ["0,1.8\n20,3\n80,4.5\n", "0,5\n30,6.5\n1000,8\n"])
def test_depths_that_may_be_metres_need_their_unit(read, rows):
    with pytest.raises(InputError, match=r"line [34]: .*may be metres; name the column"):
        read(f"depth,vp\n{rows}")
    assert read(f"depth (km),vp\n{rows}")[1].depth_km in (20, 30)

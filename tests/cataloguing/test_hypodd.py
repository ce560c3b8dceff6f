import math

import obspy
import pytest

from larzeh.cataloguing import hypodd
from larzeh.cataloguing.association.network import SensorSite
from larzeh.picks import Pick, Sensor
from larzeh.seismology.records import Arrival, Earthquake, Origin, Phase
from larzeh.times import NS

ORIGIN = Origin(1_700_000_000 * NS, 0, 20, 8, 250, 1, 0, math.nan, 0.1, 0.1, 90, 9)


def test_labels_differ_within_seven_characters_and_are_the_codes_where_they_can_be():
    codes = [
        "XX.NODE0001",
        "XX.NODE0002",
        "XX.MODE0001",
        "NC.TWO",
        "BK.TWO",
        "XX.ODE0002",
        "XX.A/B",
        "XX.CCC",
    ]
    labelled = hypodd.labels(SensorSite(code, 1, 2, 3) for code in codes)
    names = dict(
        zip(labelled, (line.split()[0] for line in hypodd.station_lines(labelled).splitlines()), strict=True)
    )
    assert len(set(names.values())) == len(codes) and max(map(len, names.values())) == 7
    assert [names[code] for code in codes[3:]] == ["NCTWO", "BKTWO", "ODE0002", "A_B", "CCC"]


@pytest.mark.parametrize(("azimuth_deg", "longitude"), [(90, 20.1), (270, 19.9)])
def test_a_pick_has_the_place_that_its_station_had_and_a_weight_of_one_over_its_error(
    tmp_path, azimuth_deg, longitude
):
    labelled = hypodd.labels([SensorSite("XX.A", 0, 20.1, 0), SensorSite("XX.A", 0, 19.9, 0)])
    pick = Pick(Sensor("XX", "A", "", "HH"), "P", ORIGIN.time_ns + 2 * NS, 0, "")
    earthquake = Earthquake(ORIGIN, [Phase(pick, "XX.A", Arrival(0, 0, 0, 0.25, 11.1, azimuth_deg, 120))])
    (tmp_path / "a.pha").write_text(text := hypodd.event_lines(earthquake, 17, labelled))
    (event,) = obspy.read_events(tmp_path / "a.pha")
    places = {
        words[0]: float(words[2]) for words in map(str.split, hypodd.station_lines(labelled).splitlines())
    }
    assert places[event.picks[0].waveform_id.station_code] == longitude
    assert event.origins[0].arrivals[0].time_weight == 0.5 and not event.magnitudes
    assert text.split("\n")[0].split()[-4:] == ["99.99", "0.00", "0.10", "17"]

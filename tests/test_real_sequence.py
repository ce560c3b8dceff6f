"""Both associators on the first minutes after the Ridgecrest M6.4, against the agency's catalogue."""

import statistics

import pytest

import larzeh
from larzeh.cataloguing.reference import ListedEvent, apart_km, compare, read_reference
from larzeh.network.centre import Centre
from larzeh.pickers.registry import load_picker
from tests.support.drills import alerts
from tests.support.recordings import node_rounds, read_recording

pytestmark = pytest.mark.slow
MATCH = 2.0, 20.0


@pytest.fixture
def folder(data):
    return data / "recordings/ridgecrest_2019_sequence"


def test_a_catalogue_finds_most_of_the_aftershocks_in_their_places(folder, tmp_path):
    larzeh.make_catalogue(folder / "waveforms", folder / "stations.xml", tmp_path)
    reference = read_reference(folder / "catalog.csv")
    found, _, new = compare(read_reference(tmp_path / "events.csv"), reference, *MATCH)
    assert len(reference) == 26 and len(found) >= 19 and len(new) <= 13
    assert len(compare(new, [listed for _, listed in found], *MATCH).found) <= 1
    assert statistics.median(apart_km(*pair) for pair in found) < 1.5
    errors = [abs(own.magnitude - listed.magnitude) for own, listed in found if own.magnitude is not None]
    assert len(errors) >= 14 and statistics.mean(errors) < 0.3


def test_a_live_centre_alerts_on_the_main_shock_and_on_aftershocks_in_its_coda(folder):
    recording, reference = read_recording(folder), read_reference(folder / "catalog.csv")
    centre, rounds = Centre(recording.stations), node_rounds(recording, load_picker(), 2)
    last = {
        each.id: each for each in alerts(news for now, sent in rounds for news in centre.handle(sent, now))
    }
    standing = [
        ListedEvent(each.id, each.time_ns, each.latitude, each.longitude, each.depth_km, each.magnitude)
        for each in last.values()
        if each.kind != "cancel"
    ]
    found, _, unmatched = compare(sorted(standing, key=lambda each: each.time_ns), reference, *MATCH)
    sizes = {listed.magnitude: own.magnitude for own, listed in found}
    assert sizes[6.4] == pytest.approx(6.4, abs=0.5)
    assert sum(3.5 <= listed.magnitude < 6 for _, listed in found) >= 9
    # The agency's list is not complete near M3, where the centre's threshold lies.
    assert len(unmatched) <= 3 and sum((each.magnitude or 0) >= 3.5 for each in unmatched) <= 2
    assert len(last) - len(standing) <= 1
    assert all((each.magnitude or 0) < 5 for each in unmatched)

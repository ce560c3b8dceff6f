from dataclasses import replace

import pytest

from larzeh.network.alerts.forecast import Site
from larzeh.network.alerts.intensity import intensity
from larzeh.network.alerts.policy import Policy
from larzeh.network.centre import Centre
from larzeh.network.messages.station import Shaking, station_of
from larzeh.network.settings import Settings
from larzeh.network.simulator import simulate_packets
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from tests.support.drills import START_NS, STATIONS, alerts, earthquake, intensity_at
from tests.support.recordings import Recording, node_rounds

SOURCE = earthquake(seconds=12, magnitude=6.3)
WITHOUT_SOURCE = Settings(policy=Policy(from_source=False))


@pytest.fixture(scope="module")
def rounds():
    packets = simulate_packets(STATIONS, [SOURCE], START_NS, 60)
    return node_rounds(Recording(packets, STATIONS, []), load_picker(), 0.5)


def issued(rounds, settings=None, change=lambda message: message):
    centre = Centre(STATIONS, settings)
    return alerts(
        n for now_ns, sent in rounds for n in centre.handle(filter(None, map(change, sent)), now_ns)
    )


def test_shaking_alone_alerts_once_and_forecasts_only_nearby(rounds):
    versions = issued(rounds, WITHOUT_SOURCE)
    assert {(alert.id, alert.basis, alert.magnitude) for alert in versions} == {
        (versions[0].id, "shaking", None)
    }
    assert versions[0].issued_ns - SOURCE.time_ns < 10 * NS
    assert intensity_at(versions[-1], SOURCE.latitude, SOURCE.longitude) >= 5
    assert intensity_at(versions[-1], SOURCE.latitude + 2, SOURCE.longitude) is None


@pytest.mark.parametrize("change", [
    lambda m: m if station_of(m) == "XX.S000" else None,
    lambda m: replace(m, fault="periodic") if isinstance(m, Shaking) and station_of(m) != "XX.S000" else m,
])  # fmt: skip
def test_one_healthy_station_is_not_enough(rounds, change):
    assert issued(rounds, WITHOUT_SOURCE, change) == []


def test_shaking_and_source_share_one_id(rounds):
    versions = issued(rounds)
    assert len({alert.id for alert in versions}) == 1
    assert versions[-1].basis == "both" and versions[-1].to_dict()["magnitude"] == pytest.approx(6.3, abs=0.4)


@pytest.mark.slow
def test_measured_shaking_corrects_the_forecast_and_a_site_term_adds_to_it(rounds):
    sites = Site("Rock", 35.2, 52.2), Site("Basin", 35.2, 52.2, 1.0)

    def last(shift):
        def shifted(m):
            return replace(m, intensity=max(m.intensity + shift, 1)) if isinstance(m, Shaking) else m

        return issued(rounds, Settings(sites=sites), shifted)[-1]

    plain, weaker = last(0), last(-1)
    assert weaker.magnitude == pytest.approx(plain.magnitude, abs=0.1)
    assert plain.sites[0].intensity - weaker.sites[0].intensity == pytest.approx(1, abs=0.3)
    assert plain.sites[1].intensity - plain.sites[0].intensity == pytest.approx(1)
    assert plain.sites[0].intensity == pytest.approx(intensity(6.3, 22), abs=1.5)

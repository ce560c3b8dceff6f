import sqlite3
from dataclasses import replace

import obspy
import pytest
from obspy.io.quakeml.core import _validate

from larzeh.errors import InputError
from larzeh.network.alerts.forecast import Site
from larzeh.network.alerts.policy import Policy
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.messages.station import Heartbeat, Motion
from larzeh.network.quakeml import write_quakeml
from larzeh.network.settings import Settings
from larzeh.network.simulator import truth
from larzeh.times import NS
from larzeh.waveforms.stations import Station
from tests.support.drills import STATIONS, alerts, at, earthquake, error_km, messages, picks, play

SENT = messages([earthquake()])


def until(seconds):
    return [item for item in SENT if item[0] <= at(seconds)]


def after(seconds):
    return [item for item in SENT if item[0] > at(seconds)]


def restarted(centre):
    centre.catalogue.close()
    return Centre(STATIONS, catalogue=Catalogue(centre.catalogue.path))


@pytest.fixture
def centre(tmp_path):
    return Centre(STATIONS, catalogue=Catalogue(tmp_path / "catalogue.sqlite"))


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [13.5, 16, 19])
def test_a_restart_keeps_the_id_and_never_repeats_a_version(centre, seconds):
    before = alerts(play(centre, until(seconds)))
    centre = restarted(centre)
    issued = before + alerts(play(centre, [(at(seconds), m) for _, m in until(seconds)] + after(seconds)))
    (event,) = centre.catalogue.events(withdrawn=True)
    assert event.stations == 10
    assert error_km(event, earthquake()) < 3
    assert [(a.id, a.version) for a in issued] == [(event.id, n + 1) for n in range(len(issued))]
    assert [alert for _, alert in centre.catalogue.alerts()] == issued


def test_repeating_everything_changes_nothing(centre):
    play(centre, SENT)
    assert centre.handle([message for _, message in SENT], at(40)) == []
    assert restarted(centre).handle([message for _, message in SENT], at(40)) == []


def test_an_event_without_an_alert_cannot_be_cancelled():
    centre = Centre(STATIONS, Settings(policy=Policy(min_magnitude=9, shaking_intensity=10)))
    assert alerts(play(centre, until(16))) == []
    (event,) = centre.catalogue.events()
    with pytest.raises(InputError, match="no alert"):
        centre.cancel(event.id, "Mina")
    assert centre.catalogue.events() == [event] and centre.catalogue.actions() == []


def test_a_cancelled_event_stays_cancelled_through_more_picks_and_a_restart(centre):
    first = alerts(play(centre, until(16)))[0]
    (cancel,) = alerts(centre.cancel(first.id, "Mina", "Reza hit the sensor", "a quarry blast"))
    assert (cancel.kind, cancel.reason) == ("cancel", "a quarry blast")
    centre = restarted(centre)
    assert alerts(play(centre, after(16))) == []
    assert [event.status for event in centre.catalogue.events(withdrawn=True)] == ["withdrawn"]
    with pytest.raises(InputError, match="already withdrawn"):
        centre.cancel(first.id, "Mina")


@pytest.mark.slow
def test_a_muted_station_is_left_out_until_it_is_taken_back(centre):
    centre.mute("xx.s000", True, "Mina")
    centre = restarted(centre)
    play(centre, SENT)
    assert [row["code"] for row in centre.station_status() if row["muted"]] == ["XX.S000"]
    assert centre.catalogue.events()[0].stations == 9
    centre.mute("XX.S000", False, "Mina")
    play(centre, [(t, m) for t, m in messages([earthquake(seconds=70)], 100) if t > at(40)])
    assert centre.catalogue.events()[0].stations == 10


def test_the_catalogue_gives_one_stations_picks(centre):
    play(centre, SENT)
    own = [pick for pick in centre.catalogue.picks() if pick.sensor.station == "S001"]
    assert own and centre.catalogue.picks(station="xx.s001") == own
    assert not any(centre.catalogue.picks(station=code) for code in ("XX.S00", "XX.S00_", "%", ""))


def test_muting_takes_a_station_out_of_an_event_under_way(centre):
    play(centre, until(30))
    centre.mute("XX.S000", True, "Mina")
    play(centre, after(30))
    assert centre.catalogue.events()[0].stations == 9


def test_a_site_is_told_when_the_s_wave_comes_and_how_hard():
    site = Site("Town", 35.9, 52.1)
    (forecast,) = (last := alerts(play(Centre(STATIONS, Settings(sites=(site,))), SENT))[-1]).sites
    s_ns = truth(earthquake(), Station("", *site[1:])).s_ns
    assert forecast.seconds == pytest.approx((s_ns - last.issued_ns) / NS, abs=1)
    assert forecast.intensity == pytest.approx(3.6, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "stations"),
    [(Policy(min_magnitude=6.5), None), (Policy(min_stations=3), 3), (Policy(min_stations=9), 9)],
)
def test_the_policy_decides_when_to_alert(policy, stations):
    centre = Centre(STATIONS, Settings(policy=policy))
    issued = alerts(play(centre, [item for item in SENT if getattr(item[1], "phase", "P") == "P"], NS // 50))
    assert (issued[0].stations if issued else None) == stations
    assert len(centre.catalogue.events()) == 1


@pytest.mark.parametrize("wanted", [True, False])
def test_stations_without_gains_give_no_magnitude_and_alert_unless_told_not_to(wanted):
    centre = Centre(STATIONS, Settings(policy=Policy(alert_without_gains=wanted)))
    news = play(
        centre, [(t, replace(m, displacements_m=()) if isinstance(m, Motion) else m) for t, m in SENT]
    )
    assert centre.catalogue.events()[0].magnitude is None
    assert bool(alerts(news)) == wanted


def test_too_few_stations_are_said_at_the_start():
    assert "at least 3" in Centre(STATIONS.subset(["XX.S000", "XX.S001"])).problems()[0]
    assert Centre(STATIONS).problems() == []


def test_wrong_clocks_strangers_and_floods_are_counted_and_do_no_harm(centre):
    chatty = STATIONS.at("XX.S009")
    flood = [item for n in range(130) for item in picks({chatty: n / 50}, snr=1)]
    strange = [(at(5), Heartbeat("XX", "NOPE", at(5), at(0), at(4)))]
    early = [(at(5), message) for _, message in picks({STATIONS.at("XX.S002"): 9000})]
    play(centre, SENT + flood + strange + early)
    assert (centre.counts["unknown_station"], centre.counts["future"]) == (1, len(early))
    assert centre.counts["flood"] >= 10
    (event,) = centre.catalogue.events()
    assert error_km(event, earthquake()) < 3


def test_alerts_go_on_while_the_catalogue_is_locked_and_are_stored_after(centre):
    with sqlite3.connect(centre.catalogue.path) as other:
        other.execute("BEGIN IMMEDIATE")
        issued = alerts(play(centre, until(17)))
        assert issued
        assert "cannot be written" in centre.problems()[0]
    issued += alerts(play(centre, after(17)))
    assert [alert for _, alert in centre.catalogue.alerts()] == issued
    assert centre.problems() == []


def test_quakeml_is_valid_and_obspy_reads_it_back(centre, tmp_path):
    play(centre, SENT)
    write_quakeml(centre.catalogue, path := tmp_path / "events.xml")
    assert _validate(str(path))
    (event,), (read,) = centre.catalogue.events(), obspy.read_events(path)
    origin = read.preferred_origin()
    assert (origin.time.ns, origin.latitude, origin.depth) == (
        event.time_ns,
        event.latitude,
        1000 * event.depth_km,
    )
    assert read.preferred_magnitude().mag == event.magnitude
    assert len(origin.arrivals) == 20
    assert all(a.pick_id.get_referred_object().phase_hint == a.phase for a in origin.arrivals)


def test_a_file_that_is_not_a_catalogue_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "notes.sqlite").write_text("my notes, which are long enough to be no database")
    with pytest.raises(InputError, match=r"notes\.sqlite"):
        Catalogue(path)
    assert path.read_text().startswith("my notes")


def test_a_newer_catalogue_asks_for_an_upgrade(tmp_path):
    Catalogue(path := tmp_path / "new.sqlite").close()
    sqlite3.connect(path).execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="upgrade"):
        Catalogue(path)

"""Several centres' proposals, with no sockets."""

import asyncio
from dataclasses import replace

import pytest

from larzeh.network.alerts.notices import Notice
from larzeh.network.alerts.policy import Policy
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.centre.agreement import Agreement, Entry
from larzeh.network.messages.alert import Alert, Delivery
from larzeh.network.messages.fields import MessageError
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations
from larzeh.service.bus.status import CentreStatus
from larzeh.service.centre import delivery_failover
from larzeh.service.centre import other_centres as centres_module
from larzeh.service.centre.alert_publisher import AlertPublisher
from larzeh.service.centre.delivery_failover import DeliveryFailover, destination_keys
from larzeh.service.centre.other_centres import OtherCentres
from larzeh.service.monitoring import Metrics
from larzeh.times import NS

ORIGIN_NS = 1_767_225_600 * NS


def proposal(by, event, at_s=5, origin_s=0, codes="ABCD", **changes):
    origin_ns = ORIGIN_NS + origin_s * NS
    alert = Alert(
        event, 1, "alert", ORIGIN_NS + at_s * NS, origin_ns, 35.0, 52.0, 10, 5.0, len(codes), 5, False, by
    )
    return Entry(replace(alert, **changes), by, event, tuple((code, origin_ns + 3 * NS) for code in codes))


class Centres:
    def __init__(self):
        self.ledgers = {name: Agreement(name, Policy()) for name in ("east", "west", "main")}
        self.issued = []

    def say(self, entry, at_ns=None):
        self.ledgers[entry.by].propose(entry)
        self.settle(at_ns or entry.alert.issued_ns)

    def settle(self, now_ns):
        for _ in range(3):
            for ledger in self.ledgers.values():
                for entry in ledger.due(now_ns, self.ledgers.__contains__):
                    self.issued.append(entry)
                    for each in self.ledgers.values():
                        each.add(Entry.decode(entry.encode()))

    def story(self):
        return [(e.alert.id, e.alert.version, e.alert.kind, e.by) for e in self.issued]


@pytest.fixture
def centres():
    centres = Centres()
    centres.say(proposal("east", "e1"))
    return centres


FIRST = ("e1", 1, "alert", "east")


def test_clusters_with_no_station_in_common_give_one_alert_that_the_best_informed_updates(centres):
    centres.say(proposal("west", "w1", 6, 1, "WXYZ", longitude=51.8, magnitude=4.8))
    centres.say(proposal("main", "m1", 7, 0, "ABCDWXYZ", magnitude=5.3))
    centres.say(proposal("east", "e1", 8, magnitude=5.6, kind="update"))
    assert centres.story() == [FIRST, ("e1", 2, "update", "main")]
    update = centres.issued[-1].alert
    assert (update.centre, update.previous_issued_ns) == ("east", ORIGIN_NS + 5 * NS)


def test_shared_arrivals_join_solutions_that_lie_far_apart(centres):
    centres.say(proposal("main", "m1", 6, 0, "ABCDE", longitude=53.5))
    assert centres.story() == [FIRST, ("e1", 2, "update", "main")]


@pytest.mark.parametrize(
    "other",
    [
        proposal("west", "x", codes="WXYZ", longitude=50.0),
        proposal("main", "x", 7, origin_s=2),
        proposal("east", "x", codes="WXYZ", longitude=52.1),
    ],
    ids=["far away at once", "an aftershock at the same stations", "told apart by the same centre"],
)
def test_two_earthquakes_stay_two(centres, other):
    centres.say(other)
    assert centres.story() == [FIRST, ("x", 1, "alert", other.by)]


def test_a_centre_that_knows_less_updates_only_once_the_issuer_is_gone(centres):
    centres.say(proposal("west", "w1", 6, codes="ABC", magnitude=5.4))
    assert centres.story() == [FIRST]
    del centres.ledgers["east"]
    centres.settle(ORIGIN_NS + 9 * NS)
    assert centres.story() == [FIRST, ("e1", 2, "update", "west")]


def test_only_the_issuer_cancels_and_a_centre_with_more_stations_overrules_it(centres):
    centres.say(proposal("west", "w1", 6, kind="cancel"))
    centres.say(proposal("main", "m1", 6, codes="ABCDE"))
    assert centres.story() == [FIRST]
    centres.say(proposal("east", "e1", 7, kind="cancel"))
    centres.settle(ORIGIN_NS + 9 * NS)
    assert centres.story() == [FIRST, ("e1", 2, "cancel", "east"), ("e1", 3, "alert", "main")]


def test_nobody_overrules_an_operator(centres):
    centres.say(replace(proposal("west", "w1", 6, kind="cancel"), final=True))
    centres.say(proposal("main", "m1", 9, codes="ABCDEFGH", magnitude=6.0))
    assert centres.story() == [FIRST, ("e1", 2, "cancel", "west")]


def test_a_proposal_that_waited_for_the_bus_is_not_issued_stale():
    centres = Centres()
    centres.say(proposal("east", "e1"), at_ns=ORIGIN_NS + 70 * NS)
    assert centres.story() == []


def test_an_alert_carries_on_from_the_catalogue_when_the_stream_is_lost():
    centres = Centres()
    centres.ledgers["east"].restore(proposal("east", "e1", version=3).alert)
    centres.say(proposal("east", "e1", 9, magnitude=5.5))
    assert centres.story() == [("e1", 4, "update", "east")]


def test_a_centre_that_has_not_yet_reached_the_bus_repeats_no_alert():
    async def issue_due():
        centre = Centre(scatter_stations(4, 35, 52, 50), peer="east")
        centre.now_ns = ORIGIN_NS + 5 * NS
        publisher = AlertPublisher(centre, OtherCentres("east", CentreStatus(v=1), 3), Metrics())
        centre.agreement.propose(proposal("east", "e1"))
        await publisher.issue_due()
        return centre.catalogue.alerts(), centre.agreement.due(centre.now_ns, bool)

    issued, waiting = asyncio.run(issue_due())
    assert (len(issued), len(waiting)) == (0, 1)


@pytest.mark.parametrize("arrivals", [b"7", b"[[1]]", b'[["A","x"]]', b"{}", b'[["A",1e999]]'])
def test_a_damaged_entry_is_refused(arrivals):
    with pytest.raises(MessageError):
        Entry.decode(
            proposal("east", "e1", codes="").encode().replace(b'"arrivals":[]', b'"arrivals":' + arrivals)
        )


class Standby:
    """A standby centre that owes its destinations a version that the main centre issued."""

    def __init__(self, monkeypatch, catalogue=None, news=None):
        self.now_s, self.sent, self.sent_by_others = 0.0, [], []
        monkeypatch.setattr(centres_module, "time", self)
        monkeypatch.setattr(delivery_failover, "time", self)
        self.centres = OtherCentres("standby", CentreStatus(v=1, receivers=["shared", "own"]), standby_s=3)
        self.failover = DeliveryFailover(
            {"siren": "shared", "mail": "own"},
            self.centres,
            catalogue or Catalogue(),
            lambda _, names: self.sent.extend(names),
            lambda _, name: self.sent_by_others.append(name),
        )
        self.centres.connected()
        self.failover.owe(news or proposal("main", "m1"), ["siren", "mail"], 60, issued_here=False)

    def monotonic(self):
        return self.now_s

    def time_ns(self):
        return round(self.now_s * NS)

    def after(self, seconds, main_says=None, **more):
        self.now_s += seconds
        if main_says is not None:
            deliveries = [("shared", "m1", 1, how) for how in main_says]
            status = CentreStatus(v=1, receivers=["shared"], deliveries=deliveries, **more)
            self.centres.hear("main", status)
            self.failover.hear("main", status)
        self.centres.hear("standby", self.centres.own)
        self.failover.work(bus_is_up=True)
        return self.sent


@pytest.mark.parametrize(("last_word", "sent"), [("sending", ["mail", "siren"]), ("done", ["mail"])])
def test_a_standby_delivers_only_what_a_dead_centre_left_undone(monkeypatch, last_word, sent):
    standby = Standby(monkeypatch)
    assert standby.after(2, []) == ["mail"]
    assert standby.after(20, [last_word]) == ["mail"]
    assert standby.after(4) == sent


def test_a_standby_tries_a_receiver_that_the_main_centre_could_not_reach(monkeypatch):
    assert sorted(Standby(monkeypatch).after(2, ["failed"])) == ["mail", "siren"]


def test_a_restart_does_not_deliver_again_and_knows_what_was_sent(monkeypatch):
    catalogue = Catalogue()
    catalogue.add_delivery(Delivery("m1", 1, "siren", "delivered", 1, 0))
    standby = Standby(monkeypatch, catalogue)
    assert (standby.after(2), standby.sent_by_others) == (["mail"], ["siren"])


@pytest.mark.parametrize(("unsent", "known"), [([], ["siren"]), ([("shared", "m1", 1)], [])])
def test_a_standby_refers_only_to_versions_that_the_main_centre_really_sent(monkeypatch, unsent, known):
    standby = Standby(monkeypatch)
    assert (standby.after(2, ["done"], unsent=unsent), standby.sent_by_others) == (["mail"], known)


def test_an_update_waits_for_word_of_the_version_before(monkeypatch):
    standby = Standby(monkeypatch)
    update = proposal("standby", "m1", version=2, kind="update")
    standby.after(2, ["sending"])
    standby.failover.owe(update, ["siren"], 60, issued_here=True)
    assert standby.after(0.2) == ["mail"]
    assert (standby.after(0.2, ["done"]), standby.sent_by_others) == (["mail", "siren"], ["siren"])


@pytest.mark.parametrize(("cluster", "sent"), [(["XX.*"], ["mail"]), (["YY.*"], ["mail", "siren"])])
def test_an_onsite_warning_is_left_only_to_a_centre_that_hears_its_station(monkeypatch, cluster, sent):
    notice = Notice("onsite", "m1", 0, "", "", "standby", False, {"station": "XX.A"})
    assert sorted(Standby(monkeypatch, news=notice).after(2, [], cluster=cluster)) == sent


def test_destinations_are_the_same_by_address_and_not_by_name(tmp_path):
    def keys(*receivers):
        settings = Settings.from_mapping({"receivers": list(receivers)}, tmp_path / "centre.yaml")
        return list(destination_keys(settings.receivers).values())[1:]

    (tmp_path / "url").write_text("https://example.org/a\n")
    hook = {"type": "webhook", "url": "https://example.org/a", "secret": "1" * 16}
    assert keys(hook | {"name": "x"}) == keys({"Type": "Webhook", "url_file": "url", "secret": "2" * 16})
    assert len(set(keys(hook, hook | {"min_magnitude": 6}, hook | {"url": "https://example.org/b"}))) == 3


@pytest.mark.parametrize(("codes", "more"), [("ABCD", []), ("ABCDE", ["e1"])])
def test_an_event_that_returns_after_another_took_its_alert_starts_no_flood(centres, codes, more):
    centres.say(proposal("east", "e1", 6, kind="cancel"))
    centres.say(proposal("east", "e2", 7, magnitude=5.4))
    centres.say(proposal("east", "e1", 8, codes=codes))
    assert [entry.event for entry in centres.issued] == ["e1", "e1", "e2", *more]


def test_a_version_that_the_policy_held_back_is_not_timed_from_its_packet():
    centres = Centres()
    centres.say(replace(proposal("main", "one"), received_ns=1))
    centres.say(replace(proposal("main", "one", magnitude=5.15), received_ns=2))
    centres.settle(ORIGIN_NS + 7 * NS)
    assert [entry.received_ns for entry in centres.issued] == [1, None]

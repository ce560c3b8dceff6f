"""A live centre on a real NATS, spoken to by hand as a node in another language would."""

import json
import ssl
import time

import nats
import pytest

from larzeh.network.catalogue import Catalogue
from larzeh.network.messages import encode, type_of
from larzeh.network.messages.station import station_of
from larzeh.network.simulator import Earthquake, scatter_stations
from larzeh.picks import Pick, Sensor
from larzeh.service.bus import subjects
from larzeh.service.deploy import certificates
from larzeh.times import NS
from tests.support.rig import NATS_SERVER, Rig, wait_until, write_simulated_stations
from tests.support.simulated_messages import simulate_messages

pytestmark = [pytest.mark.skipif(NATS_SERVER is None, reason="needs nats-server"), pytest.mark.slow]
STATIONS = scatter_stations(10, 35.7, 52.0, 60)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("bus")) as rig:
        rig.deploy(
            write_simulated_stations(STATIONS, rig.folder / "stations.csv"), nodes={"one": ["XX.S009"]}
        )
        rig.start("nats", "main")
        wait_until(
            lambda: rig["main"].problems() == ["0 stations are live, and an alert needs 4"], "the streams"
        )
        rig.catalogue = Catalogue(rig.path("main", "state", "catalogue.sqlite"), readonly=True)
        yield rig
        assert rig["main"].stop() == 0


def pick(station, ago_s):
    time_ns = time.time_ns() - ago_s * NS
    return Pick(Sensor("XX", station, "", "HN"), "P", time_ns, time_ns, "typed")


def subject_of(message):
    return subjects.station(station_of(message), type_of(message))


def send(rig, client, message, subject=None, **options):
    rig.run(client.publish(subject or subject_of(message), encode(message), **options))


def is_kept(rig, wanted):
    return wanted.id in {kept.id for kept in rig.catalogue.picks()}


def play_earthquake(rig, ago_s):
    origin_ns, client = time.time_ns() - ago_s * NS, rig.connect("node")
    stations = STATIONS.subset([f"XX.S00{number}" for number in range(9)])
    quake = Earthquake(origin_ns, 35.7, 52.05, 10.0, 5.5)
    for _, message in simulate_messages(stations, [quake], origin_ns - 5 * NS, 20):
        send(rig, client, message)

    def found():
        return [e for e in rig.catalogue.events(origin_ns - 5 * NS, origin_ns + 5 * NS) if e.magnitude]

    return wait_until(found, "the event")[0]


def test_backfill_completes_the_catalogue_and_only_a_fresh_earthquake_is_alerted(live):
    heard = live.listen()
    play_earthquake(live, ago_s=900)
    fresh = play_earthquake(live, ago_s=16)
    wait_until(lambda: heard, "the alert")
    assert {(alert["id"], alert["exercise"]) for _, alert in heard} == {(fresh.id, False)}


def test_a_node_speaks_only_for_its_own_stations(live):
    refusals = []

    async def note(error):
        refusals.append(str(error))

    client = live.connect("one", error_cb=note)
    on_their_subject, in_the_body, own = pick("S001", 5000), pick("S002", 5000), pick("S009", 5000)
    send(live, client, on_their_subject)
    send(live, client, in_the_body, subject_of(own))
    for subject in (subjects.ALERTS, subjects.LEDGER, subjects.ACTIONS, "$JS.API.STREAM.DELETE.LARZEH_PICKS"):
        live.run(client.publish(subject, b"{}"))
    live.run(client.subscribe("larzeh.>"))
    send(live, client, own)

    wait_until(lambda: is_kept(live, own) and len(refusals) == 6, "its own pick, and six refusals")
    assert all("permissions violation" in refusal for refusal in refusals)
    assert not is_kept(live, on_their_subject) and not is_kept(live, in_the_body)
    assert live["main"].metric("larzeh_rejected_total", reason="wrong_subject") == 1


def test_a_reply_address_gives_a_node_no_say_over_the_streams(live):
    jetstream = live.connect("main").jetstream(timeout=60)
    first, last, client = pick("S009", 7000), pick("S009", 7100), live.connect("one")
    send(live, client, first, reply="$JS.API.STREAM.DELETE.LARZEH_PICKS")
    before = live.run(client.jetstream(timeout=60).publish(subject_of(last), encode(last))).seq
    time.sleep(0.5)
    assert live.run(jetstream.stream_info(subjects.PICK_STREAM)).state.last_seq >= before > 1


@pytest.mark.parametrize("credential", ["none", "another authority's", "an unknown name's"])
def test_a_client_without_the_right_credential_cannot_connect(live, tmp_path, credential):
    tls = ssl.create_default_context(cafile=live.path("one", "ca.pem"))
    if credential != "none":
        ours = [live.path("authority", name).read_bytes() for name in ("key.pem", "certificate.pem")]
        if credential == "an unknown name's":
            identity = certificates.issue_client(certificates.Identity.from_pem(*ours), "stranger")
        else:
            identity = certificates.issue_client(certificates.new_authority(), "one")
        (tmp_path / "both.pem").write_bytes(identity.key_pem + identity.certificate_pem)
        tls.load_cert_chain(tmp_path / "both.pem")
    refusal = "authentication error" if credential == "an unknown name's" else "TLS handshake error"
    before = len(live["nats"].said(refusal))
    with pytest.raises((nats.errors.Error, OSError)):
        live.connect("one", tls=tls, allow_reconnect=False, max_reconnect_attempts=1)
    live["nats"].wait_for(refusal, times=before + 1)


def test_bad_messages_are_counted_and_dropped(live):
    client, good = live.connect("one"), pick("S009", 6000)
    body = json.loads(encode(good))
    bad = [
        b"",
        b"\xff\xfe",
        b"[]",
        b"[" * 3000,
        body | {"v": 2},
        body | {"time_ns": "soon"},
        body | {"phase": "Q"},
    ]
    for payload in [*bad, body | {"padding": "x" * 5000}]:
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        live.run(client.publish(subject_of(good), data))
    future, drill = pick("S009", -3600), pick("S009", 6100)
    send(live, client, future)
    send(live, client, drill, headers={subjects.DRILL_HEADER: "1"})
    send(live, client, good, headers={subjects.SENT_HEADER: "²", subjects.RECEIVED_HEADER: "-"})

    wait_until(lambda: is_kept(live, good), "the good pick")
    reasons = ("malformed", "oversized", "future", "drill")
    assert [live["main"].metric("larzeh_rejected_total", reason=reason) for reason in reasons] == [7, 1, 1, 1]
    assert not is_kept(live, future) and not is_kept(live, drill)
    assert all(
        {"time", "level", "service", "message"} <= json.loads(line).keys() for line in live["main"].lines
    )

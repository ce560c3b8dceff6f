import json
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.network.alerts.forecast import Site
from larzeh.network.centre import Centre
from larzeh.network.centre.pubsub import Bus
from larzeh.network.messages import decode, encode, message_id
from larzeh.network.messages.event import Action
from larzeh.network.messages.fields import MessageError
from larzeh.network.messages.station import Heartbeat, Shaking
from larzeh.network.settings import Settings
from larzeh.picks import Sensor
from tests.support.drills import STATIONS, earthquake, messages, play

BEAT = {
    "v": 1,
    "type": "heartbeat",
    "network": "XX",
    "station": "A",
    "heard_ns": 3,
    "since_ns": 1,
    "settled_ns": 2,
}


@pytest.fixture(scope="module")
def samples():
    sent = messages([earthquake()], 17)
    news = play(Centre(STATIONS, Settings(sites=(Site("تهران", 35.7, 51.4),))), sent)
    every = [*(message for _, message in sent), *news, Action("mute", "XX.A", 1, "Mina")]
    return list({type(message): message for message in every}.values())


def test_every_message_comes_back_as_it_was_sent(samples):
    assert len(samples) == len(set(map(message_id, samples))) == 6
    assert [decode(encode(message)) for message in samples] == samples
    assert max(len(encode(message)) for message in samples) < 1500


def test_a_message_is_plain_json_whatever_its_numbers_and_text():
    beat = Heartbeat("XX", "NaN", np.int64(3), 1, 2, fault_detail="2e-09 m/s²")
    assert encode(beat).isascii() and decode(encode(beat)) == beat
    shaking = Shaking(Sensor("XX", "A", "", "HN"), 0, np.float32(0.5), np.float64(1e-7), 1.0)
    assert decode(encode(shaking)) == shaking
    for value in (math.nan, math.inf):
        with pytest.raises(ValueError, match="not JSON compliant"):
            encode(replace(shaking, displacement_m=value))


def test_version_1_is_read_and_keys_added_later_are_ignored():
    assert decode(json.dumps(BEAT | {"later": 1}).encode()) == Heartbeat("XX", "A", 3, 1, 2)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"v": 2}, "upgrade"),
        ({"type": "gossip"}, "unknown type"),
        ({"heard_ns": 1.5}, "heard_ns"),
        ({"heard_ns": 10**30}, "heard_ns"),
        ({"station": "A\nB"}, "station"),
        ({"padding": "x" * 5000}, "over 4096"),
    ],
)
def test_a_bad_message_says_what_is_wrong(change, reason):
    with pytest.raises(MessageError, match=reason):
        decode(json.dumps(BEAT | change).encode())


@pytest.mark.slow
@given(
    st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=4)
)
def test_any_value_in_any_field_is_read_or_refused_cleanly(samples, value):
    for message in samples:
        body = json.loads(encode(message))
        for key in body:
            with suppress(MessageError):
                assert type(decode(json.dumps(body | {key: value}).encode())) is type(message)


def test_a_failing_subscriber_does_not_keep_a_message_from_the_next(samples):
    bus, heard = Bus(), []
    bus.subscribe(lambda _: 1 / 0, Action)
    leave = bus.subscribe(heard.append, Action)
    bus.publish(samples)
    leave()
    bus.publish(samples)
    assert heard == [samples[-1]]

"""Decides which centre delivers an alert or an on-site warning to a destination that several have."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from larzeh.network.alerts.destinations import Destination
from larzeh.network.alerts.notices import Notice
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre.agreement import Entry
from larzeh.network.messages.alert import Delivery
from larzeh.service.bus.status import CentreStatus, Progress
from larzeh.service.centre.other_centres import OtherCentres
from larzeh.service.config import is_selected

BUS = "bus"
"""The subscribers to larzeh.alerts, as one destination that every centre has."""
_SENT_BY = "sent by "
_REMEMBERED_S = 180.0
_MAX_REPORTED = 2000
_WAIT_FOR_EARLIER_S = 0.5
"""An update waits this long for word of the version before it, so that it can refer to that."""

Item = tuple[str, str, int]
"""A destination's key, the id of an alert or a notice, and the version."""


class _Owed(NamedTuple):
    news: Entry | Notice
    since_s: float
    until_s: float
    at_once: bool


class _State(NamedTuple):
    progress: Progress
    was_sent: bool
    noted_s: float


def destination_keys(destinations: Sequence[Destination]) -> dict[str, str]:
    """The key of each destination by its name. Two at one address are told apart by their order."""
    keys = {BUS: BUS}
    for number, each in enumerate(destinations):
        twins = sum(other.key == each.key for other in destinations[:number])
        keys[each.name] = f"{each.key}-{twins}" if twins else each.key
    return keys


class DeliveryFailover:
    """The centre that issued a version delivers it, or else the first living one with that destination.

    `keys` are by destination name. `send` takes the news and the names that it is to go to. `note_sent` is
    told of each version that reached a destination from another centre or an earlier run.
    """

    def __init__(
        self,
        keys: dict[str, str],
        centres: OtherCentres,
        catalogue: Catalogue,
        send: Callable[[Entry | Notice, set[str]], None],
        note_sent: Callable[[Entry, str], None],
    ) -> None:
        self._keys, self._names = keys, {key: name for name, key in keys.items()}
        self._centres, self._catalogue, self._send, self._note_sent = centres, catalogue, send, note_sent
        self._owed: dict[Item, _Owed] = {}
        self._states: dict[Item, _State] = {}
        self._theirs: dict[str, dict[Item, Progress]] = {}
        self._unsent_by: dict[str, set[Item]] = {}

    def owe(self, news: Entry | Notice, names: Iterable[str], within_s: float, issued_here: bool) -> None:
        """See to it that the named destinations get the news from some centre, within this time."""
        name, version = (news.alert.id, news.alert.version) if isinstance(news, Entry) else (news.id, 1)
        now_s = time.monotonic()
        for record in () if issued_here else self._catalogue.deliveries(name):
            is_settled = record.state not in ("failed", "retrying")
            if record.version == version and is_settled and record.receiver in self._keys:
                self._states[self._keys[record.receiver], name, version] = state = _state_of(record)
                if state.was_sent and isinstance(news, Entry):
                    self._note_sent(news, record.receiver)
        for each in names if within_s > 0 else ():
            self._owed[self._keys[each], name, version] = _Owed(news, now_s, now_s + within_s, issued_here)

    def hear(self, name: str, status: CentreStatus) -> None:
        if name in self._centres.others:
            self._theirs[name] = {(key, news, version): how for key, news, version, how in status.deliveries}
            self._unsent_by[name] = set(status.unsent)

    def note(self, delivery: Delivery) -> None:
        """Take note of what became of a delivery, once that is in the catalogue."""
        item = self._keys[delivery.receiver], delivery.event_id, delivery.version
        self._states[item] = _state_of(delivery)

    def record(self, item: Item, why_not: str = "") -> None:
        """Store the end of a delivery that no dispatcher made, so that a restart does not repeat it."""
        key, name, version = item
        delivery = Delivery(name, version, self._names[key], "delivered", 1, time.time_ns())
        if why_not:
            delivery = replace(delivery, state="skipped", attempts=0, detail=why_not)
        self._catalogue.add_delivery(delivery)
        self.note(delivery)

    def report(self) -> dict[str, list[tuple[object, ...]]]:
        """The fields of this centre's status that tell the others of its deliveries."""
        since_s = time.monotonic() - _REMEMBERED_S
        self._states = {item: state for item, state in self._states.items() if state.noted_s > since_s}
        latest = list(self._states.items())[-_MAX_REPORTED:]
        return {
            "deliveries": [(*item, state.progress) for item, state in latest],
            "unsent": [item for item, state in latest if state.progress == "done" and not state.was_sent],
        }

    def work(self, bus_is_up: bool) -> bool:
        """Start the deliveries that fall to this centre, and say whether there were any."""
        now_s, waiting = time.monotonic(), set[tuple[str, str]]()
        starting: dict[tuple[str, int], tuple[Entry | Notice, set[str]]] = {}
        for item, owed in sorted(self._owed.items(), key=lambda pair: pair[0][2]):
            key, name, version = item
            is_held = (key, name) in waiting and now_s - owed.since_s < _WAIT_FOR_EARLIER_S
            is_held = not bus_is_up if key == BUS else is_held
            if item in self._states or self._is_done_elsewhere(item, owed.news):
                pass
            elif now_s > owed.until_s:
                self.record(item, "no longer fresh")
            elif not is_held and (owed.at_once or self._is_my_turn(item, owed.news)):
                self._states[item] = _State("sending", False, now_s)
                starting.setdefault((name, version), (owed.news, set()))[1].add(self._names[key])
            else:
                waiting.add((key, name))
                continue
            del self._owed[item]
        for news, names in starting.values():
            self._send(news, names)
        return bool(starting)

    def _is_done_elsewhere(self, item: Item, news: Entry | Notice) -> bool:
        done = [name for name, theirs in self._theirs.items() if theirs.get(item) == "done"]
        if sender := next((name for name in done if item not in self._unsent_by[name]), None):
            self.record(item, f"{_SENT_BY}{sender}")
            if isinstance(news, Entry):
                self._note_sent(news, self._names[item[0]])
        elif done:
            self.record(item, f"left out by {done[0]}")
        return bool(done)

    def _is_my_turn(self, item: Item, news: Entry | Notice) -> bool:
        centres = self._centres
        progress = {
            name: self._theirs.get(name, {}).get(item)
            for name, status in centres.living().items()
            if name == centres.name or (item[0] in status.receivers and _hears(status, news))
        }
        if not centres.known or "sending" in progress.values():
            return False
        able = [name for name, how in progress.items() if how != "failed"]
        return centres.name == (news.by if isinstance(news, Entry) and news.by in able else able[0])


def _hears(centre: CentreStatus, news: Entry | Notice) -> bool:
    """Every centre hears every alert, but only its own stations' on-site warnings."""
    return isinstance(news, Entry) or is_selected(news.details["station"], centre.cluster)


def _state_of(delivery: Delivery) -> _State:
    was_sent = delivery.state == "delivered" or delivery.detail.startswith(_SENT_BY)
    return _State("failed" if delivery.state == "failed" else "done", was_sent, time.monotonic())

"""Decides which alert versions are issued, so that each earthquake has one id and one run of versions.

Every centre drafts its own account of an earthquake. The policy says whether a draft is worth a version, and
the rules here say which centre may issue it. A replay, a lone centre and a cluster all run this code.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from larzeh.network.alerts.issuer import MAX_ARRIVALS
from larzeh.network.alerts.policy import Decision, Policy
from larzeh.network.messages import decode, encode
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.fields import MessageError
from larzeh.seismology.nearness import nearness
from larzeh.times import NS

_SAME_ARRIVAL_NS = NS // 2
_NEAR_KM, _NEAR_S = 25.0, 3.0
_NEAR_SHAKING_S = 12.0
"""Shaking alone gives only a rough origin time."""
_SAME_EARTHQUAKE_NS = 60 * NS
_KEPT_ENTRIES = 1000


@dataclass(frozen=True, slots=True)
class Entry:
    """A draft or an issued version, with what other centres need to know of it."""

    alert: Alert
    by: str
    """The centre whose solution it is. `alert.centre` stays the first one's name, which CAP refers to."""
    event: str
    """That centre's own id for the earthquake."""
    arrivals: tuple[tuple[str, int], ...] = ()
    """The first stations' P times."""
    final: bool = False
    """An operator's cancel, which no centre overrules."""
    received_ns: int | None = None
    """When a node received the packet that decided it."""
    is_strong_without_gains: bool = False
    _first_ns: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "_first_ns", min((at for _, at in self.arrivals), default=self.alert.time_ns)
        )

    def age_s(self, now_ns: int) -> float:
        return (now_ns - self._first_ns) / NS

    def encode(self) -> bytes:
        extra = {name: getattr(self, name) for name in ("by", "event", "arrivals", "final", "received_ns")}
        return encode(self.alert)[:-1] + b"," + json.dumps(extra, separators=(",", ":")).encode()[1:]

    @classmethod
    def decode(cls, data: bytes) -> "Entry":
        alert = decode(data)
        if not isinstance(alert, Alert) or alert.version < 1:
            raise MessageError("not an alert")
        body = json.loads(data)
        try:
            arrivals = tuple((str(code), int(at)) for code, at in body.get("arrivals", [])[:MAX_ARRIVALS])
            received_ns = None if body.get("received_ns") is None else int(body["received_ns"])
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise MessageError("an alert's arrivals or received_ns cannot be read") from error
        names = str(body.get("by", alert.centre)), str(body.get("event", alert.id))
        return cls(alert, *names, arrivals, body.get("final") is True, received_ns)


class Agreement:
    def __init__(self, name: str, policy: Policy) -> None:
        self.name, self._policy = name, policy
        self._latest: dict[str, Entry] = {}
        self._versions: dict[str, set[int]] = {}
        self._drafts: dict[str, Entry] = {}
        self._agreed_ids: dict[str, str] = {}
        """By this centre's own ids, for the earthquakes that it would alert on by itself."""
        self._likely_ids: dict[str, str] = {}
        """The same for its other events, which have no say in the alert."""
        self._worthy: set[str] = set()

    def restore(self, alert: Alert, own_id: str | None = None) -> None:
        """Takes a version from the catalogue, in case the stream has lost it."""
        known = self._latest.get(alert.id)
        if known is None or known.alert.version < alert.version:
            self._latest[alert.id] = Entry(alert, alert.centre, alert.id)
        if own_id:
            self._agreed_ids.setdefault(own_id, alert.id)

    def add(self, entry: Entry) -> bool:
        """Take a version that has been issued, and say whether it was news."""
        alert = entry.alert
        versions = self._versions.setdefault(alert.id, set())
        if alert.version in versions:
            return False
        versions.add(alert.version)
        if alert.id not in self._latest or alert.version >= self._latest[alert.id].alert.version:
            self._latest[alert.id] = entry
        if entry.by == self.name:
            self._agreed_ids[entry.event] = alert.id
        if len(self._latest) > _KEPT_ENTRIES:
            oldest = next(iter(self._latest))
            del self._latest[oldest]
            self._versions.pop(oldest, None)
            self._agreed_ids = {own: agreed for own, agreed in self._agreed_ids.items() if agreed != oldest}
        return True

    def latest(self, any_id: str) -> Entry | None:
        return self._latest.get(self.agreed_id(any_id))

    def agreed_id(self, own_id: str) -> str:
        return self._agreed_ids.get(own_id) or self._likely_ids.get(own_id, own_id)

    def own_id(self, agreed_id: str) -> str:
        pairs = [*self._likely_ids.items(), *self._agreed_ids.items()]
        return next((own for own, agreed in reversed(pairs) if agreed == agreed_id), agreed_id)

    def alert_ids(self) -> dict[str, str]:
        """The agreed id of each earthquake that has a draft, by this centre's own."""
        return {own: self.agreed_id(own) for own in self._drafts}

    def hand_over(self, own_id: str, heir_id: str) -> None:
        """Lets an event carry on the alert that its shaking had raised before the event was found."""
        draft = self._drafts.get(own_id)
        if last := self.latest(own_id):
            self._agreed_ids.setdefault(heir_id, last.alert.id)
        if draft and not draft.final:
            self._forget(own_id)

    def propose(self, entry: Entry) -> None:
        """Takes this centre's newest draft for an earthquake."""
        earlier = self._drafts.get(entry.event)
        if not (earlier and earlier.final):
            self._drafts[entry.event] = entry

    def due(self, now_ns: int, is_alive: Callable[[str], bool]) -> list[Entry]:
        """The next version of each alert to which this centre has something to add."""
        oldest_ns = now_ns - self._policy.follow_s * NS
        for own in [own for own, draft in self._drafts.items() if draft.alert.issued_ns < oldest_ns]:
            self._forget(own)
        due: dict[str, Entry] = {}
        for proposed in self._drafts.values():
            last = self._last_version(proposed, now_ns)
            draft = _with_known_magnitude(proposed, last)
            decision = self._decide(draft, last, now_ns)
            if not decision and proposed.received_ns:
                # If the policy lets it go later, it is the passing of time that decides, and no packet.
                self._drafts[proposed.event] = replace(proposed, received_ns=None)
            if decision and (last is None or self._may_follow(draft, decision, last, now_ns, is_alive)):
                entry = _next_version(draft, decision, last, now_ns)
                # An event that takes the place of a withdrawn one carries its alert on, with no cancel.
                if entry.alert.id not in due or entry.final or decision[0] != "cancel":
                    due[entry.alert.id] = entry
        return list(due.values())

    def _forget(self, own_id: str) -> None:
        del self._drafts[own_id]
        self._likely_ids.pop(own_id, None)
        self._worthy.discard(own_id)

    def _last_version(self, draft: Entry, now_ns: int) -> Entry | None:
        own = draft.event
        if own not in self._worthy and (
            draft.final
            or not self._policy.objection(draft.alert, draft.age_s(now_ns), draft.is_strong_without_gains)
        ):
            self._worthy.add(own)
        if known := self._latest.get(self._agreed_ids.get(own, own)):
            return known
        self._likely_ids.pop(own, None)
        # Two earthquakes that this centre tells apart stay two.
        taken = {agreed for other, agreed in self._agreed_ids.items() if not self._is_withdrawn(other)}
        likeness = {
            agreed: _likeness(draft, entry)
            for agreed, entry in self._latest.items()
            if abs(entry.alert.time_ns - draft.alert.time_ns) < _SAME_EARTHQUAKE_NS and agreed not in taken
        }
        best = max(likeness, key=likeness.__getitem__, default=None)
        if best is None or likeness[best] <= 0:
            return None
        (self._agreed_ids if own in self._worthy else self._likely_ids)[own] = best
        return self._latest[best]

    def _is_withdrawn(self, own_id: str) -> bool:
        return own_id in self._drafts and self._drafts[own_id].alert.kind == "cancel"

    def _decide(self, draft: Entry, last: Entry | None, now_ns: int) -> Decision | None:
        if draft.event in self._likely_ids or (last and last.final):
            return None
        if draft.final:
            return ("cancel", draft.alert.reason) if last and last.alert.kind != "cancel" else None
        before = last.alert if last else None
        age_s = draft.age_s(now_ns)
        return self._policy.decide(draft.alert, before, age_s, now_ns, draft.is_strong_without_gains)

    def _may_follow(
        self, draft: Entry, decision: Decision, last: Entry, now_ns: int, is_alive: Callable[[str], bool]
    ) -> bool:
        """An alert stays with its centre until another knows more, or it falls silent."""
        ours, theirs = draft.alert, last.alert
        mine = last.by == self.name
        if draft.final or (mine and last.event == draft.event):
            return True
        orphaned = not mine and not is_alive(last.by) and ours.issued_ns > theirs.issued_ns
        if decision[0] == "cancel":
            return orphaned
        if theirs.kind == "cancel":
            # The second lets a centre that has the same picks come to the same cancel.
            return mine or (ours.stations > theirs.stations and now_ns - theirs.issued_ns >= NS)
        if mine:
            # A withdrawn event may come back after another took over its alert. They must not take turns.
            gone = last.event not in self._drafts or self._is_withdrawn(last.event)
            return gone or _knowledge(ours)[:2] > _knowledge(theirs)[:2]
        return orphaned or _knowledge(ours) > _knowledge(theirs)


def _with_known_magnitude(draft: Entry, last: Entry | None) -> Entry:
    """An update never erases a magnitude that was issued."""
    if draft.alert.magnitude is not None or last is None or last.alert.kind == "cancel":
        return draft
    keys = "magnitude", "magnitude_uncertainty", "magnitude_type"
    return replace(draft, alert=replace(draft.alert, **{key: getattr(last.alert, key) for key in keys}))


def _knowledge(alert: Alert) -> tuple[float, ...]:
    """Orders accounts of one earthquake. Any located source says more than shaking alone."""
    return alert.basis != "shaking", alert.stations, alert.magnitude or 0, len(alert.observations)


def _next_version(draft: Entry, decision: Decision, last: Entry | None, now_ns: int) -> Entry:
    (kind, reason), alert = decision, draft.alert
    issued_ns = max(now_ns, last.alert.issued_ns) if last else now_ns
    sites = tuple(
        replace(site, seconds=round((site.s_arrival_ns - issued_ns) / NS, 1))
        for site in (() if kind == "cancel" else alert.sites)
    )
    alert = replace(alert, kind=kind, reason=reason, issued_ns=issued_ns, sites=sites)
    if last is None:
        return replace(draft, alert=replace(alert, version=1, previous_issued_ns=None))
    before = last.alert
    alert = replace(
        alert,
        id=before.id,
        version=before.version + 1,
        centre=before.centre,
        previous_issued_ns=before.issued_ns,
    )
    return replace(draft, alert=alert)


def _likeness(one: Entry, other: Entry) -> float:
    """Above 0 for two solutions of one earthquake. Shared arrivals say more than nearness does."""
    times_ns = dict(other.arrivals)
    apart_ns = [abs(at - times_ns[code]) for code, at in one.arrivals if code in times_ns]
    shared = sum(apart <= _SAME_ARRIVAL_NS for apart in apart_ns)
    if shared >= 2:
        return shared
    if len(apart_ns) >= 3:  # The same stations heard them at other times.
        return 0
    a, b = one.alert, other.alert
    near_s = _NEAR_SHAKING_S if "shaking" in (a.basis, b.basis) else _NEAR_S
    return nearness(a, b, (a.time_ns - b.time_ns) / NS, _NEAR_KM, near_s)

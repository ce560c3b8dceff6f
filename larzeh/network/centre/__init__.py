"""The centre: messages from stations in, events and alerts out. It has no clock and no sockets."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from larzeh.errors import InputError
from larzeh.network.alerts.issuer import Issuer
from larzeh.network.alerts.shaking.log import KEPT_S
from larzeh.network.association.builder import EventBuilder, Solution
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import MIN_P_STATIONS
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre.agreement import Agreement, Entry
from larzeh.network.centre.pubsub import Bus
from larzeh.network.centre.restore import Memory
from larzeh.network.messages import Message, message_id, time_of
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Action, Event
from larzeh.network.messages.fields import as_text
from larzeh.network.messages.station import Heartbeat, Motion, OnsiteWarning, StationMessage, station_of
from larzeh.network.settings import Settings
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS
from larzeh.waveforms.stations import Stations

MAX_AHEAD_S = 10
"""A message from further in the future than this is from a wrong clock."""
_RESTORED_ALERTS = 200
_SHOWN_INTENSITY_S = 60


class Centre:
    """Associates picks into events and issues alerts. It is thread-safe.

    A new Centre on the same catalogue carries on where the last one stopped. One that shares its alerts with
    other centres is given its name among them as `peer`. It then issues nothing by itself: its caller offers
    the others what `agreement.due` gives, and calls `record` for each version that any of them issued.

    Examples:
        >>> from larzeh.network.simulator import scatter_stations
        >>> Centre(scatter_stations(6, 35.7, 51.4, 60)).handle([], now_ns=0)
        []
    """

    def __init__(
        self,
        stations: Stations,
        settings: Settings | None = None,
        catalogue: Catalogue | None = None,
        bus: Bus | None = None,
        *,
        peer: str | None = None,
    ) -> None:
        self.stations = stations
        self.settings = settings = settings or Settings()
        self.catalogue = catalogue or Catalogue()
        self.travel = TravelTimes(settings.velocity_model)
        # Tracing the rays must not wait for the first earthquake.
        self.travel.sensors([each.elevation_m for each in stations.epochs()])
        self.travel.sensors([at.elevation_m for each in stations.epochs() for at in each.positions])
        self.agreement = Agreement(peer or settings.name, settings.policy)
        self.counts: Counter[str] = Counter()
        self.now_ns = 0
        self._bus = bus or Bus()
        self._is_alone = peer is None
        self._policy = settings.policy
        self._status = StationStatus(stations)
        locator, relation = settings.make_locator(self.travel), settings.make_relation()
        self._issuer = Issuer(
            settings.name, settings.exercise, settings.sites, self._policy, self.travel, self._status
        )
        self._builder = EventBuilder(
            self._status,
            self.travel,
            locator,
            relation,
            settings.attenuation,
            self._policy.min_stations,
            settings.association,
            self._issuer.id_from_shaking,
        )
        self._memory = Memory(self._builder, self.agreement, self.catalogue, stations)
        self._tidied_ns = 0
        self._onsite: dict[str, int] = {}
        self._actions: set[str] = set()
        for action in self.catalogue.actions():
            self._note_action(action)
        for _, alert in self.catalogue.alerts(limit=_RESTORED_ALERTS):
            self.agreement.restore(alert)

    def handle(
        self, messages: Iterable[Message], now_ns: int | None = None, *, received_ns: int | None = None
    ) -> list[Message]:
        """Takes all the messages that are waiting, and gives what follows from them, once it is stored.

        Without `now_ns`, the time is that which the stations' data has reached. `received_ns` is when a node
        received the oldest of their packets, from which an alert's delay is measured.
        """
        with self.catalogue.lock:
            warnings: list[Message] = []
            actions = []
            for message in messages:
                if isinstance(message, Action):
                    actions.append(message)
                elif not isinstance(message, Event | Alert):
                    self._take(message, now_ns, warnings)
            self.now_ns = self._status.data_time_ns() if now_ns is None else now_ns
            news = [warning for warning in warnings if self._is_fresh(warning)]
            for action in actions:
                news += self._act(action)
            if abs(self.now_ns - self._tidied_ns) >= KEPT_S * NS:
                self._resume()
            if abs(self.now_ns - self._tidied_ns) >= NS:
                self._tidied_ns = self.now_ns
                self._memory.tidy(self.now_ns)
            solutions = self._builder.update(self.now_ns, self._policy.from_source)
            self._propose(solutions, received_ns)
            return self._finish(news + self._store(solutions))

    def record(self, entry: Entry) -> Alert | None:
        """Stores a version that was issued. Gives it with this centre's sites, or None if it was known."""
        with self.catalogue.lock:
            if not self.agreement.add(entry):
                return None
            self.catalogue.add_alert(alert := self.with_own_sites(entry))
            return alert

    def with_own_sites(self, entry: Entry) -> Alert:
        if entry.by == self.agreement.name or not self.settings.sites:
            return entry.alert
        return replace(entry.alert, sites=self._issuer.forecasts(entry.alert))

    def cancel(
        self, event_id: str, operator: str, reason: str = "", public_reason: str | None = None
    ) -> list[Message]:
        """Cancels an alert, and withdraws its event for good. The id may be the event's or the alert's.

        `reason` is only logged. Receivers get `public_reason`.
        """
        with self.catalogue.lock:
            self._memory.recall_event(self.agreement.own_id(event_id))
            last = self.agreement.latest(event_id)
            if last is None or last.alert.kind == "cancel":
                cause = "no such event, or it has no alert, or that is already withdrawn"
                raise InputError(f"{as_text(event_id)}: {cause}")
            texts = as_text(operator), as_text(reason), public_reason and as_text(public_reason)
            return self._order(Action("cancel", self.agreement.agreed_id(event_id), self.now_ns, *texts))

    def mute(self, code: str, muted: bool, operator: str, reason: str = "") -> list[Message]:
        """Leave a station (NET.STA) out of events, or take it back. Its picks are still stored."""
        station = self.stations.at(code)
        if station is None:
            raise InputError(f"{as_text(code)}: no such station; write it as NET.STA")
        with self.catalogue.lock:
            who = as_text(operator), as_text(reason)
            return self._order(Action("mute" if muted else "unmute", station.code, self.now_ns, *who))

    def station_status(self) -> list[dict[str, Any]]:
        intensities = self._issuer.log.latest(self.now_ns, _SHOWN_INTENSITY_S)
        return [row | {"intensity": intensities.get(row["code"])} for row in self._status.rows(self.now_ns)]

    def problems(self) -> list[str]:
        """What keeps this centre from doing its work, in words for its operator."""
        problems = []
        usable, needed = len(self.stations) - len(self._status.muted), self._policy.min_stations
        if usable < MIN_P_STATIONS:
            problems.append(
                f"{usable} stations cannot locate an earthquake; at least {MIN_P_STATIONS} are needed"
            )
        elif usable < needed:
            problems.append(
                f"there are {usable} stations and min_stations is {needed}, so an event must wait for "
                "S picks or may never be declared; add stations or lower min_stations"
            )
        if self.catalogue.error:
            problems.append(f"the catalogue cannot be written: {self.catalogue.error}")
        return problems

    def _take(self, message: StationMessage, now_ns: int | None, warnings: list[Message]) -> None:
        code, time_ns = station_of(message), time_of(message)
        station = self.stations.at(code, time_ns)
        if station is None:
            self.counts["unknown_station"] += 1
        elif now_ns is not None and time_ns > now_ns + MAX_AHEAD_S * NS:
            self.counts["future"] += 1
        elif isinstance(message, Heartbeat):
            self._status.note(station, time_ns, message)
        elif isinstance(message, OnsiteWarning):
            if (
                station.code not in self._status.muted
                and message.onset_ns > self._onsite.get(station.code, 0) + NS
            ):
                self._onsite[station.code] = message.onset_ns
                warnings.append(message)
        elif isinstance(message, Motion) and not message.pick_id.upper().startswith(f"{code}."):
            self.counts["foreign_pick"] += 1
        else:
            self._memory.recall(time_ns)
            outcome = self._builder.add(message, station)
            self.counts[outcome] += 1
            if outcome in ("used", "muted"):
                self.catalogue.stage(message)
                self._issuer.add(message, station)

    def _is_fresh(self, warning: Message) -> bool:
        return self.now_ns - time_of(warning) <= self._policy.max_age_s * NS

    def _order(self, action: Action) -> list[Message]:
        while message_id(action) in self._actions:  # A stopped clock must not make two orders one.
            action = replace(action, time_ns=action.time_ns + 1)
        return self._finish([*self._act(action, is_own=True), action])

    def _act(self, action: Action, is_own: bool = False) -> list[Message]:
        if message_id(action) in self._actions:
            return []
        self._note_action(action)
        self.catalogue.stage(action)
        if action.kind != "cancel":
            self._builder.reconsider()
            return []
        self._memory.recall_event(self.agreement.own_id(action.target))
        own_id = self.agreement.own_id(action.target)
        reason = action.public_reason or "cancelled by an operator"
        solutions = [each._replace(reason=reason) for each in self._builder.cancel(own_id, self.now_ns)]
        self._propose(solutions)
        # Among several centres, the one that took the order issues the cancel.
        if (is_own or self._is_alone) and (last := self.agreement.latest(action.target)):
            alert = replace(last.alert, kind="cancel", reason=reason, issued_ns=self.now_ns)
            self.agreement.propose(Entry(alert, self.agreement.name, own_id, last.arrivals, final=True))
        return self._store(solutions)

    def _note_action(self, action: Action) -> None:
        self._actions.add(message_id(action))
        if action.kind == "cancel":
            self._memory.cancelled.add(action.target)
        elif action.kind == "unmute":
            self._status.muted.discard(action.target)
        elif action.target in self.stations:
            self._status.muted.add(action.target)

    def _propose(self, solutions: Sequence[Solution], received_ns: int | None = None) -> None:
        name = self.agreement.name
        for alert, arrivals, is_strong, takes_over, length_km in self._issuer.drafts(solutions, self.now_ns):
            self._builder.set_length(alert.id, length_km)
            for own_id in takes_over:
                self.agreement.hand_over(own_id, alert.id)
            if alert.kind == "cancel" or self.agreement.agreed_id(alert.id) not in self._memory.cancelled:
                self.agreement.propose(Entry(alert, name, alert.id, arrivals, False, received_ns, is_strong))

    def _resume(self) -> None:
        """Gives the issuer the stored events and shaking of the last minutes, as after a restart."""
        span = self.now_ns - KEPT_S * NS, self.now_ns + MAX_AHEAD_S * NS
        for message in self.catalogue.shaking(*span):
            if station := self.stations.at(station_of(message), message.time_ns):
                self._issuer.add(message, station)
        own = self.catalogue.live
        self._issuer.restore([Solution(event, own.arrivals(event.id)) for event in own.events(*span)])

    def _store(self, solutions: Sequence[Solution]) -> list[Message]:
        for solution in solutions:
            self.catalogue.stage_event(solution.event, solution.arrivals)
        return [solution.event for solution in solutions]

    def _finish(self, news: list[Message]) -> list[Message]:
        if self._is_alone:
            for entry in self.agreement.due(self.now_ns, lambda _: False):
                self.agreement.add(entry)
                self.catalogue.stage(entry.alert)
                news.append(entry.alert)
        for own_id, alert_id in self.agreement.alert_ids().items():
            news += self._store(self._builder.set_alert_id(own_id, alert_id, self.now_ns))
        self.catalogue.commit()
        self._bus.publish(news)
        return news

"""A replay's story, a line at a time."""

from collections.abc import Iterator

from larzeh.network.alerts import cap
from larzeh.network.centre import Centre
from larzeh.network.messages import Message
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import OnsiteWarning
from larzeh.picks import Pick
from larzeh.times import NS, to_datetime

_SITES = 5


class Timeline:
    """With `every_pick`, it also tells each pick as it is announced, confirmed or withdrawn."""

    def __init__(self, centre: Centre, every_pick: bool = False) -> None:
        self._centre = centre
        self._every_pick = every_pick
        self._statuses: dict[str, str] = {}

    def lines(self, message: Message) -> Iterator[str]:
        match message:
            case Pick() if self._every_pick:
                arrival = f"{message.sensor} {message.phase} {_clock(message.time_ns)}"
                yield f"{'':12}  pick    {arrival} {message.status}"
            case OnsiteWarning():
                size = f"{100 * message.displacement_m:.2g} cm"
                yield f"{_clock(message.issued_ns)}  ON-SITE {message.sensor}: the P wave has reached {size}"
            case Event():
                yield from self._event(message)
            case Alert():
                yield from self._alert(message)

    def summary(self) -> Iterator[str]:
        catalogue = self._centre.catalogue
        events, alerted = catalogue.events(), {alert.id for _, alert in catalogue.alerts()}
        warned = sum((event.alert_id or event.id) in alerted for event in events)
        yield f"events: {len(events)}, with an alert: {warned} (exercise)"
        for event in reversed(events):
            objection = self._centre.settings.policy.objection(event, 0) or "it came too late"
            note = "" if (event.alert_id or event.id) in alerted else f"; no alert: {objection}"
            yield f"  {to_datetime(event.time_ns):%Y-%m-%d} {_clock(event.time_ns)}  {_solution(event)}{note}"

    def _event(self, event: Event) -> Iterator[str]:
        if self._statuses.get(event.id) == event.status:
            return
        self._statuses[event.id] = event.status
        if event.status == "withdrawn":
            yield f"{_clock(event.updated_ns)}  event   {event.id} withdrawn"
            return
        firsts = [a.pick for a in self._centre.catalogue.arrivals(event.id) if a.phase == "P"]
        picks = ", ".join(
            f"{p.sensor.station} +{(p.time_ns - firsts[0].time_ns) / NS:.1f} s" for p in firsts[:6]
        )
        since = f"; P from {_clock(firsts[0].time_ns)} at {picks}" if firsts else ""
        yield f"{_clock(event.updated_ns)}  event   {event.id}{since}"

    def _alert(self, alert: Alert) -> Iterator[str]:
        kind = alert.kind if alert.kind == "update" else alert.kind.upper()
        after = f"{(alert.issued_ns - alert.time_ns) / NS:.1f} s after the origin"
        story = alert.reason if alert.kind == "cancel" else f"{_solution(alert)}, {after}"
        yield f"{_clock(alert.issued_ns)}  {kind:7} {alert.id} v{alert.version}  {story}"
        if alert.kind == "alert":
            for site in alert.sites[:_SITES]:
                yield f"{'':22}{cap.site_line(site)}"


def _clock(time_ns: int) -> str:
    return f"{to_datetime(time_ns):%H:%M:%S.%f}"[:-3]


def _solution(event: Event | Alert) -> str:
    unsized = "strong shaking" if getattr(event, "basis", "") == "shaking" else "no magnitude"
    size = unsized if event.magnitude is None else f"M{event.magnitude:.1f}"
    place = f"{event.latitude:.3f}, {event.longitude:.3f} +/- {max(event.uncertainty_km, 1):.0f} km"
    return f"{size} at {place}, {event.depth_km:.0f} km deep, {event.stations} stations"

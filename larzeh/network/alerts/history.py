"""What one destination has been told of one earthquake, and so how the next version must be put to it."""

from dataclasses import dataclass, field, replace

from larzeh.network.messages.alert import Alert


@dataclass
class AlertHistory:
    sent: dict[int, Alert] = field(default_factory=dict)
    """The versions that reached it, from any centre."""
    offered: dict[int, Alert] = field(default_factory=dict)
    """The versions that were meant for it. One whose delivery failed may have reached it all the same."""
    next_update_ns: int = 0
    """In the alerts' own time, so that a replay at any speed holds back the same versions."""

    def is_followed(self, version: int) -> bool:
        """Whether an earlier version was meant for it. It then hears the rest, however small they become."""
        return min(self.offered, default=version) < version

    def is_stale(self, version: int) -> bool:
        return max(self.sent, default=0) >= version

    def earlier(self, alert: Alert) -> list[Alert]:
        """The versions that this one replaces, oldest first."""
        known = self.offered if alert.kind == "cancel" and not self.sent else self.sent
        return [known[version] for version in sorted(known) if version < alert.version]

    def as_told(self, alert: Alert) -> Alert:
        """The first version that a destination gets is an alert, and an update keeps a known magnitude."""
        earlier = self.earlier(alert)
        if not earlier:
            return alert if alert.kind == "cancel" else replace(alert, kind="alert", previous_issued_ns=None)
        last = earlier[-1]
        alert = replace(alert, previous_issued_ns=last.issued_ns)
        if alert.kind == "cancel":
            return alert
        if last.kind == "cancel":
            return replace(alert, kind="alert")
        sized = next((each for each in (alert, *earlier[::-1]) if each.magnitude is not None), alert)
        return replace(
            alert,
            kind="update",
            magnitude=sized.magnitude,
            magnitude_uncertainty=sized.magnitude_uncertainty,
            magnitude_type=sized.magnitude_type,
        )
